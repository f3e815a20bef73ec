import sys
from types import SimpleNamespace

import numpy as np
import pytest

from distimg.core.options import ImageOptions
from distimg.equation.filters import project
from distimg.pipeline.imaging.products import make_products
from distimg.simulate import simulate
from distimg.simulate.scenes import four_sources


def test_a_new_filter_is_one_module(runtime, monkeypatch):
    """The example of docs/architecture.md. Nothing else knows its name."""

    class Flagged(project.Projection):
        def weights(self, weight):
            spoilt = self.rfi.rank.reshape(*weight.shape[:2], -1).any(axis=-1, keepdims=True)
            return super().weights(weight) * ~spoilt

    class Filter(project.Filter):
        nulls = Flagged

    monkeypatch.setitem(sys.modules, "distimg.equation.filters.flag", SimpleNamespace(Filter=Filter))
    scene = four_sources(samples=100000).changed(interferers=[{"inr": 10, "epochs": "0:20"}])
    options = ImageOptions(size=64, scale="4arcsec").model_copy(update={"filter": "flag"})
    products = make_products(simulate(scene), options, runtime)
    assert products.summary["flagged_fraction"] == pytest.approx(0.2, abs=0.011)
    assert np.array([source.flux for source in products.sources]) == pytest.approx([0.01] * 4, rel=0.02)
