from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from distimg.equation.tiling import runs
from tests.visibilities import observation

HEADER = observation().header


@given(st.lists(st.integers(1, 50), min_size=1, max_size=12), st.integers(1, 40))
def test_runs_cover_the_observation_and_split_only_scans_that_are_too_long(lengths, longest):
    scans = np.repeat(np.arange(len(lengths)), lengths)
    times = 10.0 * np.arange(len(scans)) + 100 * scans
    header = replace(HEADER, times=times, durations=np.full(len(scans), 10.0))
    found = runs(header, longest)
    assert np.array_equal(header.scans, scans) and np.array_equal(np.r_[*found], np.arange(len(scans)))
    assert max(run.stop - run.start for run in found) <= longest
    for run in found[1:]:
        assert scans[run.start] != scans[run.start - 1] or lengths[scans[run.start]] > longest
