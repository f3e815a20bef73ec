"""The minor cycle's PSF under filters that take more of some baselines than of others."""

import pytest

from distimg.simulate import simulate
from tests.oracles import solved
from tests.pipeline.masts import GRID, mast_scene

ARRAY = {"antennas": 14, "radius": "1km", "longitude": 21.44, "latitude": -30.71}
GALAXY = {"flux": 0.01, "east": "-150arcsec", "north": "150arcsec", "major": "70arcsec"}


@pytest.mark.parametrize("terms", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_a_wide_source_keeps_its_flux_under_a_smeared_mast(seed, terms):
    """With the unfiltered PSF it takes 9 to 14 cycles, and the model can lack a fifth of the flux."""
    scene = mast_scene(seed=seed, array=ARRAY, epochs=48, scans=6, hands=2, sources=[GALAXY])
    products = solved(simulate(scene), spectral_terms=terms, **GRID)
    assert max(source.flux for source in products.sources) == pytest.approx(GALAXY["flux"], rel=0.02)
    assert len(products.planes[0].cycles) < 9


@pytest.mark.parametrize("seed", range(3))
def test_the_cross_hands_have_their_own(seed):
    """A smeared transmitter takes almost nothing of them."""
    sources = [GALAXY | {"polarisation": [0.3, -0.4, 0.2]}]
    scene = mast_scene(seed=seed, array=ARRAY, epochs=48, scans=6, hands=4, sources=sources)
    products = solved(simulate(scene), pol="IV", **GRID)
    assert products.planes[0].stop_reason == "threshold"
    assert products.planes[0].images["model_V"].sum() == pytest.approx(0.2 * GALAXY["flux"], rel=0.1)
