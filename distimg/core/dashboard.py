"""Options for watching the cluster."""

import os
import re
import sys
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from distimg.core.options import Options


def _address(text: str) -> str:
    match = re.fullmatch(r"(?:([\w.-]*):)?(\d{1,5})", text)
    if not match or int(match[2]) > 65535:
        raise ValueError(f"{text!r} is not PORT or HOST:PORT, such as 127.0.0.1:8787")
    # Dask reads a bare port as every interface, and the dashboard has no password.
    return f"{match[1] or '127.0.0.1'}:{match[2]}"


def in_batch_job() -> bool:
    """Whether SLURM or PBS started this process."""
    return "SLURM_JOB_ID" in os.environ or "PBS_JOBID" in os.environ


class DashboardOptions(Options):
    """How to watch the cluster."""

    dashboard: bool | None = Field(
        default=None, description="serve the Dask dashboard; on for surveys, on a terminal and in a batch job"
    )
    dashboard_address: Annotated[str, AfterValidator(_address)] | None = Field(
        default=None, description="HOST:PORT of the dashboard; 127.0.0.1:8787, or a free port"
    )
    performance_report: Path | None = Field(
        default=None, description="save Dask's performance report to this file"
    )

    def wanted(self) -> bool:
        """Whether to serve the dashboard, which takes about a second to start."""
        if self.dashboard is not None:
            return self.dashboard
        return self.dashboard_address is not None or sys.stderr.isatty() or in_batch_job()

    def on_by_default(self) -> "DashboardOptions":
        """The same options for a long run, where the dashboard is worth its second."""
        return self.model_copy(update={"dashboard": self.dashboard is not False})
