"""What blocks make of the two parallel hands, and how a group numbers them."""

import numpy as np
import pytest

from distimg.core.grid import Grid
from distimg.core.options import ImageOptions
from distimg.equation.blocks import Band, Chunk
from distimg.equation.data import LocalData
from distimg.equation.groups import Group, InMemory
from distimg.equation.solution import Solution
from distimg.pipeline.imaging.framing import make_setup
from distimg.solvers.images import residual_image
from tests.visibilities import changed, dirty, observation, without

GRID = Grid(32, 1e-3)


def setup_of(observed, **options):
    return make_setup(observed.header, GRID, ImageOptions(**options))


def blocks_of(observed, runs=(slice(0, 4),), **options):
    band = Band(slice(0, 3), setup_of(observed, **options))
    return Chunk.of(observed, list(runs), [band.channels]).read([band])[0][0]


@pytest.mark.parametrize("hand", [0, 1])
def test_a_flag_in_one_hand_holds_for_both(hand):
    (block,) = blocks_of(without(observation(), (2, 1, hand, 7)))
    assert np.argwhere(block.weight == 0).tolist() == [[2, 1, 7]]


@pytest.mark.parametrize(("chosen", "hands", "samples"), [("project", 2, 1e7), ("none", 1, 2e7)])
def test_the_mean_of_two_hands_has_the_samples_of_both(chosen, hands, samples):
    (block,) = blocks_of(observation(), filter=chosen)
    assert block.data.shape[2] == hands and (block.samples == samples).all()


@pytest.mark.parametrize("chosen", ["project", "none"])
def test_the_image_is_of_the_mean_of_unequal_hands(chosen):
    observed = observation()
    observed = changed(observed, data=observed.whole.data * np.float32([1.5, 0.5, 1, 1])[:, None])
    image = residual_image(LocalData(observed, setup_of(observed, filter=chosen)), Solution()).image
    l, m = GRID.axes()
    assert image[3] == pytest.approx(dirty(observed, [(east, m[3]) for east in l]), abs=1e-4)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_group_numbers_its_blocks_across_its_shelves(threads):
    observed = observation()
    blocks = blocks_of(observed, [slice(n, n + 1) for n in range(4)])
    group = Group(
        setup_of(observed), [InMemory(blocks[:1]), InMemory(blocks[1:3]), InMemory(blocks[3:])], threads
    )
    assert list(group.map(lambda *numbered: numbered)) == list(enumerate(blocks))
