"""The dashboard, the performance report and the notebook."""

import logging
import re
import shutil

import nbformat
from nbclient import NotebookClient

from distimg.core.dashboard import DashboardOptions
from distimg.core.options import Resources
from distimg.pipeline.batch.profile import read_site
from distimg.pipeline.cluster.connect import connect
from distimg.pipeline.survey import run
from distimg.pipeline.survey.workflow import read_workflow
from tests.surveys import ROOT, until, write_workflow

# Collects the names that the task stream shows, as Dask clears it after five seconds without a task.
WATCH = """
const sources = [...Bokeh.documents[0].all_models].filter(model => model.data && model.data.worker_thread);
window.streamed = new Set();
for (const source of sources) {
    const note = () => [...source.data.name].forEach(name => streamed.add(name));
    source.streaming.connect(note);
    source.properties.data.change.connect(note);
}
"""
LOADED = "return !!window.Bokeh && Bokeh.documents.length > 0 && Bokeh.documents[0].is_idle"


def test_the_live_dashboard_and_the_performance_report_name_our_tasks(subbands, browser, tmp_path, caplog):
    caplog.set_level(logging.INFO, "distimg")
    report = tmp_path / "performance.html"
    options = DashboardOptions(dashboard_address="127.0.0.1:0", performance_report=report)
    browser.get_log("browser")
    with connect(Resources(), options):
        browser.get(re.search(r"Dask dashboard: (http://127\.0\.0\.1:\d+/status)", caplog.text)[1])
        until(lambda: browser.execute_script(LOADED))
        browser.execute_script(WATCH)
        run(write_workflow(tmp_path, subbands / "sb[01].zarr"))
        wanted = {"read:sb0", "read:sb1", "filter:sb0", "filter:sb1"}
        until(lambda: wanted <= set(browser.execute_script("return [...streamed]")))
        errors = [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]
        browser.get("about:blank")
    assert errors == []
    assert "filter:sb1" in report.read_text()


def test_the_notebook_runs(tmp_path):
    shutil.copytree(
        ROOT / "workflows" / "survey", tmp_path / "survey", ignore=shutil.ignore_patterns("data", "products*")
    )
    notebook = nbformat.read(tmp_path / "survey" / "notebook.ipynb", 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path / "survey"}}).execute()
    assert any(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())
    )


def test_the_example_workflows_are_valid(subbands, tmp_path):
    folder = tmp_path / "workflows" / "survey"
    shutil.copytree(ROOT / "workflows" / "survey", folder, ignore=shutil.ignore_patterns("data", "products*"))
    (folder / "data").symlink_to(subbands)
    (tmp_path / "cluster").symlink_to(ROOT / "cluster")
    for path in folder.glob("*.toml"):
        workflow = read_workflow(path)
        assert len(workflow.subbands) == 8 and read_site(workflow, None, {}).nodes == 1
