"""`run` and `submit` for Python callers."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distimg.core.dashboard import DashboardOptions
from distimg.pipeline.batch.site import SurveyOptions

if TYPE_CHECKING:
    import xarray as xr

    from distimg.pipeline.batch.submission import Submission


def run(workflow: str | Path, *, overwrite: bool = False, **options: Any) -> "xr.Dataset":
    """Run or resume the survey of a workflow file, on the caller's Dask client if there is one.

    `options` take the place of the file's. The result has `image` (y, x), a lazy `cube`
    (frequency, y, x), each plane's `rms` and `weight`, and summary.json as `attrs["summary"]`.
    A failed subband raises nothing: `attrs["failed"]` lists the names.
    """
    from distimg.pipeline.cluster.connect import connect
    from distimg.pipeline.survey.dataset import open_survey
    from distimg.pipeline.survey.driver import run_survey
    from distimg.pipeline.survey.workflow import read_workflow

    survey = read_workflow(workflow, options)
    cluster = partial(connect, survey.resources, survey.dashboard.on_by_default())
    return open_survey(survey.output, run_survey(survey, cluster, overwrite=overwrite))


def submit(
    workflow: str | Path,
    *,
    site: str | Path | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    wait: bool = False,
    **options: Any,
) -> "Submission":
    """Run a survey through SLURM or PBS. `site` is a profile, and `options` take the place of its keys."""
    from distimg.pipeline.batch.profile import read_site
    from distimg.pipeline.batch.submission import submit_survey
    from distimg.pipeline.survey.workflow import read_workflow

    names = options.keys() & {*SurveyOptions.model_fields, *DashboardOptions.model_fields}
    survey = read_workflow(workflow, {name: options.pop(name) for name in names})
    profile = read_site(survey, site, options)
    return submit_survey(survey, profile, overwrite=overwrite, dry_run=dry_run, wait=wait)
