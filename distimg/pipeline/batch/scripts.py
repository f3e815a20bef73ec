"""Batch scripts, from the templates in cluster/. Users' text reaches the shell only in quotes."""

import math
import os
import re
import shlex
import socket
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from distimg.core.dashboard import DashboardOptions
from distimg.core.text.units import parse_bytes
from distimg.pipeline.batch.profile import worker_bytes
from distimg.pipeline.batch.site import Site
from distimg.pipeline.cluster import budget
from distimg.pipeline.cluster.connect import EXPECTED_WORKERS, JOINING_SECONDS
from distimg.pipeline.cluster.local import ANY_PORT, LOOPBACK, SETTINGS, USUAL_PORT
from distimg.pipeline.survey.workflow import Workflow

_HERE = Path(__file__).resolve().parent
# A wheel carries a copy of the checkout's templates.
_FOLDERS = (_HERE / "templates", _HERE.parents[2] / "cluster" / "templates")
# How often a node starts its workers again. Each try waits two minutes for a link that is down.
REJOINS = 30


@dataclass(frozen=True)
class Job:
    """What one job asks for."""

    name: str
    nodes: int
    cores: int
    mebibytes: int
    walltime: str

    @classmethod
    def of(cls, workflow: Workflow, site: Site) -> "Job":
        """The whole allocation, or in login mode one worker process."""
        name = "distimg-" + re.sub(r"[^A-Za-z0-9_-]", "_", workflow.path.stem)[:40]
        nodes, parts = (site.nodes, 1) if site.mode == "job" else (1, site.processes)
        hours, seconds = divmod(site.limit_seconds, 3600)
        mebibytes = math.ceil(parse_bytes(site.node_memory) / parts / 2**20)
        return cls(
            name, nodes, site.cores // parts, mebibytes, f"{hours:02}:{seconds // 60:02}:{seconds % 60:02}"
        )


def job_script(workflow: Workflow, site: Site, overwrite: bool) -> str:
    """The script of a self-contained job."""
    dashboard = workflow.dashboard.on_by_default()
    host = _scheduler_host(site)
    scheduler = ["--port", 0, "--protocol", protocol(site), *_flag("host", host), *_dashboard(dashboard)]
    run = [
        workflow.path,
        "--dashboard" if dashboard.wanted() else "--no-dashboard",
        *_flag("parallel", workflow.parallel),
        *_flag("performance-report", dashboard.performance_report),
        *(["--overwrite"] if overwrite else []),
    ]
    return _render(
        "job.sh.j2",
        workflow,
        site,
        by_hostname=not (host or site.interface),
        scheduler_arguments=scheduler + _flag("interface", site.interface),
        worker_arguments=[*_worker(site), "--nworkers", site.processes],
        run_arguments=run,
        expected=EXPECTED_WORKERS,
        rejoins=REJOINS,
        submit=submit_command(workflow, site),
    )


def worker_script(workflow: Workflow, site: Site, shared: Path) -> str:
    """The script of one worker job. It hands its data to the others before its time limit."""
    lifetime = site.limit_seconds - site.warning_seconds
    arguments = [*_worker(site), "--lifetime", f"{lifetime}s"]
    arguments += ["--lifetime-stagger", f"{min(site.warning_seconds, lifetime) // 2}s"]
    return _render("worker.sh.j2", workflow, site, shared=shared, worker_arguments=arguments)


def submit_command(workflow: Workflow, site: Site) -> list[str]:
    """The command that queues a script, with the job's log in the output folder."""
    if site.system == "slurm":
        return ["sbatch", "--parsable", f"--chdir={workflow.output}"]
    # qsub takes whatever comes before a colon for a host.
    host = f"{socket.gethostname()}:" if ":" in str(workflow.output) else ""
    return ["qsub", "-o", f"{host}{workflow.output}/"]


def job_log(workflow: Workflow, job: str) -> Path:
    """The log of a self-contained job."""
    return workflow.output / f"distimg-{job}.log"


def protocol(site: Site) -> str:
    """Dask's name for the transport between nodes."""
    return "tls" if site.tls else "tcp"


def _scheduler_host(site: Site) -> str | None:
    """None stands for the interface, or else the node's name. One node needs no network."""
    alone = site.mode == "job" and site.nodes == 1 and not site.interface
    return site.host or (LOOPBACK if alone else None)


def _on_loopback(site: Site) -> bool:
    return _scheduler_host(site) in (LOOPBACK, "localhost")


def _flag(name: str, value: object) -> list[object]:
    return [] if value is None else [f"--{name}", value]


def _dashboard(options: DashboardOptions) -> list[str]:
    if not options.wanted():
        return ["--no-dashboard", "--dashboard-address", ANY_PORT]
    return ["--dashboard-address", options.dashboard_address or f"{LOOPBACK}:{USUAL_PORT}"]


def _worker(site: Site) -> list[object]:
    return [
        *("--nthreads", site.cores // site.processes, "--memory-limit", worker_bytes(site)),
        *("--protocol", protocol(site), "--death-timeout", JOINING_SECONDS),
        *("--no-dashboard", "--dashboard-address", ANY_PORT),
        # Without an address, a worker listens on every interface.
        *_flag("host", LOOPBACK if _on_loopback(site) else None),
        *_flag("interface", site.interface),
        *_flag("local-directory", site.scratch),
    ]


def job_environment() -> dict[str, object]:
    # Unlike on a workstation, a worker near its limit is restarted: the system would kill the whole job.
    settings = SETTINGS | {"distributed.worker.memory.terminate": 0.95, "logging.distributed": "warning"}
    names = {key: "DASK_" + key.upper().replace(".", "__").replace("-", "_") for key in settings}
    return dict.fromkeys(budget.THREAD_VARIABLES, 1) | {names[key]: value for key, value in settings.items()}


def _umask() -> str:
    os.umask(mask := os.umask(0o077))
    return f"{mask:03o}"


def _render(template: str, workflow: Workflow, site: Site, **values: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FOLDERS),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["quote"] = lambda value: shlex.quote(str(value))
    templates.filters["words"] = lambda values: shlex.join(map(str, values))
    return templates.get_template(template).render(
        site=site,
        job=Job.of(workflow, site),
        python=site.python or sys.executable,
        workers_by_hostname=not (_on_loopback(site) or site.interface),
        environment=job_environment(),
        umask=_umask(),
        output=workflow.output,
        state=workflow.state,
        **values,
    )
