"""Submitting a survey in either mode."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from distimg.core.errors import require
from distimg.pipeline.batch import scripts
from distimg.pipeline.batch.login import import_jobqueue, worker_jobs
from distimg.pipeline.batch.queueing import check_commands, queue_job
from distimg.pipeline.batch.site import Site
from distimg.pipeline.output.staging import writing
from distimg.pipeline.survey.driver import SOME_FAILED, check_output, run_survey, subbands_of, what_is_left
from distimg.pipeline.survey.workflow import Workflow


@dataclass(frozen=True)
class Submission:
    """What `submit` did."""

    script: str  # in login mode, that of each worker job
    job: str | None = None  # the id of a self-contained job
    status: int | None = None  # the survey's exit status, if it was waited for
    summary: dict[str, Any] | None = None  # of a survey that was driven from here


def submit_survey(
    workflow: Workflow, site: Site, *, overwrite: bool, dry_run: bool, wait: bool
) -> Submission:
    """Queue a self-contained job, or run the survey here on worker jobs."""
    if site.mode == "job":
        script = scripts.job_script(workflow, site, overwrite)
    else:
        script = scripts.worker_script(workflow, site, workflow.state / "job.XXXXXX")
    if dry_run:
        return Submission(script)
    check_commands(workflow, site)
    if site.tls:
        require("cryptography", "cluster", "TLS between the nodes")
    if site.mode == "login":
        import_jobqueue()
        cluster = partial(worker_jobs, workflow, site)
        summary = run_survey(workflow, cluster, overwrite=overwrite)
        return Submission(script, status=SOME_FAILED if summary["failed"] else 0, summary=summary)
    # What the job would refuse is better heard now than after hours in the queue.
    check_output(workflow, overwrite)
    what_is_left(subbands_of(workflow), overwrite)
    with writing(workflow.output):
        workflow.output.mkdir(parents=True, exist_ok=True)
    job, status = queue_job(workflow, site, script, wait)
    return Submission(script, job, status if wait else None)
