"""Record what release 37b004a gives, in tests/stored/37b004a.zip. Run it again only to add a case.

git worktree add ../release 37b004a
PYTHONPATH=../release python tests/release/record.py
"""

import json
import re
import shutil
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import surface

import distimg

# Where the release has it.
from distimg.pipeline.survey.checkpoints import CheckpointStore  # isort: skip

RELEASE = Path(distimg.__file__).parents[1]
# The release's scene files, and the lines that make them small.
SCENES = {
    "four-sources": {"epochs": "25", "samples": "40000"},
    "bright-sky": {"epochs": "24\nchannels = 2", "count": "6", "decades": "1.5", "half_width": '"2.5arcmin"'},
    "gain-errors": {"epochs": "30", "count": "4", "decades": "1", "half_width": '"2.5arcmin"'},
}
# A value for every key of a workflow file, as TOML.
WORKFLOW_KEYS = {
    "": {"parallel": "2"},
    "image": {
        **{"epochs": '"0:4"', "channels": '"0:1"', "field": "0", "spw": "[0, 1]", "pol": '"XX"'},
        **{"data-column": '"DATA"', "station": '"RS509"', "antenna-set": '"LBA_OUTER"', "subband": "350"},
        **{"rcu-mode": "3", "caltable": '"keys.toml"', "hba-dipoles": '"generic"', "size": "64"},
        **{"scale": '"2arcsec"', "all-sky": "true", "method": '"aml"', "filter": '"whiten"', "rank": "2"},
        **{"reference-antennas": '["RT0"]', "weight": '"briggs:-1"', "niter": "10", "gain": "0.2"},
        **{"mgain": "0.8", "nmiter": "3", "threshold": '"3mJy"', "auto-threshold": "4", "solint": "2"},
        **{"mask": '"out/sb0/psf.fits"', "refine": '"likelihood"', "selfcal": '"phase"', "report": "false"},
        **{"sky-model": '"out/sb0/sources.txt"', "channels-out": "2", "no-report": "true", "threads": "1"},
        **{"workers": "1", "memory": '"4GB"', "scheduler": '"scheduler.json"', "dashboard": "false"},
        **{"dashboard-address": "0", "performance-report": '"dask.html"'},
    },
    "cluster": {
        **{"site": '"site.toml"', "system": '"pbs"', "mode": '"job"', "nodes": "2", "cores": "2"},
        **{"node_memory": '"4GB"', "processes": "2", "walltime": '"2-00:00:00"', "warning": '"2min"'},
        **{"requeues": "3", "queue": '"long"', "account": '"radio"', "interface": '"lo"', "tls": "false"},
        **{"host": '"127.0.0.1"', "scratch": '"scratch"', "python": '"python3"', "launcher": '"srun"'},
        **{"setup": '["true"]', "directives": '["--qos=long"]'},
    },
}
SURVEY = """inputs = ["data/sb*.zarr"]
output = "out"
parallel = 1

[image]
size = 48
scale = "4arcsec"
dashboard = false
"""


def write_scenes(folder):
    folder.mkdir()
    for name, changes in SCENES.items():
        text = (RELEASE / "workflows" / "scenes" / f"{name}.toml").read_text()
        for key, value in changes.items():
            text = re.sub(rf"^{key} = .*", f"{key} = {value}", text, count=1, flags=re.MULTILINE)
        (folder / f"{name}.toml").write_text(text)
    text = (folder / "four-sources.toml").read_text()
    (folder / "referenced.toml").write_text(f"{text}\n[reference]\ncount = 2\n")


def half_a_survey(folder, scene):
    """Two finished subbands, and a third that was stopped at its first checkpoint."""
    (folder / "data").mkdir(parents=True)
    (folder / "survey.toml").write_text(SURVEY + "report = false\n")
    (folder / "site.toml").write_text("nodes = 2\n")
    for number in range(3):
        text = scene.read_text().replace('"1.4GHz"', f'"1.{3 + number}GHz"\nseed = {number}')
        (folder / "scene.toml").write_text(text.replace("epochs = 25", "epochs = 16"))
        distimg.simulate(folder / "scene.toml", folder / "data" / f"sb{number}.zarr")
    surface.date_inputs(folder)
    save = CheckpointStore.save

    def save_and_stop(store, name, state):
        if store.folder.name == "sb2":
            store.stopping.set()
        save(store, name, state)

    with patch.object(CheckpointStore, "save", save_and_stop), suppress(AssertionError):
        surface.command("run", folder / "survey.toml")
    assert sorted(path.parent.name for path in folder.glob("out/*/summary.json")) == ["sb0", "sb1"]
    assert [path.parent.name for path in folder.rglob("*.npz")] == ["sb2"]


def rounded(image):
    """To 2⁻¹⁸ of the peak or finer, far below the gridder's error, so that it compresses."""
    step = 2 ** np.floor(np.log2(np.nanmax(np.abs(image))) - 18)
    return np.round(image / step) * step


def record(stored, work):
    write_scenes(scenes := stored / "scenes")
    pages = {path.name: path.read_text() for path in sorted((RELEASE / "docs").glob("*.md"))}
    examples = {name: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for name, text in pages.items()}
    expected = {
        "flags": {name: surface.flags(name) for name in surface.COMMANDS},
        "names": sorted({*re.findall(r"\bdistimg(?:\.\w+)+(?=\()", "".join(pages.values()))}),
        "public": distimg.__all__,
        "examples": {name: blocks for name, blocks in examples.items() if blocks},
        "workflow": WORKFLOW_KEYS,
    }
    untried = {flag[2:] for flag in expected["flags"]["image"] if flag[1] == "-"} - {*WORKFLOW_KEYS["image"]}
    assert untried == {"help", "output", "overwrite", "quiet", "verbose", "no-dashboard"}, untried
    images = {}
    for name in surface.CASES:
        folder = surface.image_case(name, scenes, work)
        expected[name] = {"layout": surface.folder_layout(folder), **surface.numbers(folder)}
        if name in surface.FIXED:
            images |= {f"{name}/{kind}": rounded(image) for kind, image in surface.pixels(folder).items()}
    np.savez(stored / "images.npz", **images)
    shutil.copytree(work / "four-sources.zarr", stored / "cube.zarr")
    shutil.copytree(work / "complex" / "gains.zarr", stored / "gains.zarr")
    expected["returned"] = surface.returned(stored / "cube.zarr", scenes / "four-sources.toml", work)

    half_a_survey(stored / "survey", scenes / "four-sources.toml")
    survey = shutil.copytree(stored / "survey", work / "survey")
    dataset = distimg.run(survey / "survey.toml")
    expected["survey"] = {
        "layout": surface.folder_layout(survey / "out"),
        "dataset": surface.dataset_layout(dataset),
        **surface.numbers(survey / "out"),
    }
    (stored / "expected.json").write_text(json.dumps(expected, indent=1))


def main():
    assert Path(__file__).resolve().parents[2] != RELEASE.resolve(), "put the release on PYTHONPATH"
    with tempfile.TemporaryDirectory() as stored, tempfile.TemporaryDirectory() as work, surface.cluster():
        record(Path(stored), Path(work))
        with zipfile.ZipFile(surface.ARCHIVE, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
            for path in sorted(filter(Path.is_file, Path(stored).rglob("*"))):
                archive.write(path, path.relative_to(stored))


if __name__ == "__main__":
    main()
