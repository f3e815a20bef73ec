"""Options of a survey as a whole, and of the batch system that runs it."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from distimg.core.options import Options
from distimg.core.text.units import parse_bytes

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}


def parse_duration(text: str) -> int:
    """Seconds, from `2h`, `90min`, `HH:MM:SS` or `D-HH:MM:SS`. Batch systems disagree on shorter forms."""
    if match := re.fullmatch(r"(?:(\d{1,3})-)?(\d{1,4}):([0-5]\d):([0-5]\d)", text.strip()):
        days, hours, minutes, seconds = map(int, match.groups("0"))
        return 86400 * days + 3600 * hours + 60 * minutes + seconds
    if match := re.fullmatch(r"(\d{1,7}(?:\.\d+)?)\s*(s|min|h|d)", text.strip().lower()):
        return round(float(match[1]) * _SECONDS[match[2]])
    raise ValueError(f"{text!r} is not a duration such as 90min, 2h or 12:00:00")


def _duration(text: str) -> str:
    if parse_duration(text) <= 0:
        raise ValueError(f"{text!r} is no time at all")
    return text


def _bytes(text: str) -> str:
    parse_bytes(text)
    return text


def _word(text: str) -> str:
    # Batch directives have no common quoting, so only what needs none may go into one.
    if not re.fullmatch(r"\w[\w.,:@+-]*", text, re.ASCII):
        raise ValueError(f"{text!r} may hold only letters, digits and . , : @ + - _")
    return text


def _line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError(f"{text!r} is not one line of text")
    return text


def _lines(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Duration = Annotated[str, AfterValidator(_duration)]
Word = Annotated[str, AfterValidator(_word)]
Line = Annotated[str, AfterValidator(_line)]
Lines = Annotated[tuple[Line, ...], BeforeValidator(_lines)]


class SurveyOptions(Options):
    """How to run the survey."""

    parallel: int | None = Field(
        default=None, ge=1, description="subbands at a time; as many as threads and memory allow"
    )


class Site(Options):
    """The batch system, and what to ask of it."""

    system: Literal["slurm", "pbs"] = Field("slurm", description="the batch system")
    mode: Literal["job", "login"] = Field(
        "job", description="one self-contained job, or worker jobs driven from this node"
    )
    nodes: int = Field(1, ge=1, le=10000, description="nodes to ask for")
    cores: int = Field(4, ge=1, le=10000, description="cores on each node")
    node_memory: Annotated[str, AfterValidator(_bytes)] = Field("8GB", description="memory on each node")
    processes: int = Field(1, ge=1, description="worker processes on each node")
    walltime: Duration = Field("1h", description="time limit of a job, such as 2h or 12:00:00")
    warning: Duration | None = Field(
        None, description="save and requeue this long before the limit; a tenth of it, at most 5min"
    )
    requeues: int = Field(20, ge=0, description="maximum number of times that a job queues itself again")
    queue: Word | None = Field(None, description="partition or queue")
    account: Word | None = Field(None, description="account to charge")
    interface: Word | None = Field(None, description="network interface between the nodes, such as ib0")
    host: Word | None = Field(None, description="address at which the scheduler listens; its node's name")
    tls: bool = Field(True, description="encrypt and authenticate the traffic between nodes")
    scratch: Line | None = Field(None, description="folder on each node for data that memory cannot hold")
    python: Line | None = Field(None, description="interpreter on the nodes; this one")
    launcher: Line | None = Field(None, description="shell words that start a command once on every node")
    directives: Lines = Field((), description="one more line for the job's header")
    setup: Lines = Field((), description="a shell line to run first, such as 'module load python'")

    @property
    def limit_seconds(self) -> int:
        return parse_duration(self.walltime)

    @property
    def warning_seconds(self) -> int:
        return parse_duration(self.warning) if self.warning else max(min(self.limit_seconds // 10, 300), 1)
