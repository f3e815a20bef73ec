"""`filter` without a sky model, which is quick, and the same whatever else the file holds."""

import pytest

from distimg.pipeline.convert import filtering


@pytest.fixture(autouse=True)
def without_sky_model(runtime, monkeypatch):
    monkeypatch.setattr(filtering, "needs_sky_model", lambda header, options: False)
