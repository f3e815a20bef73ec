import numpy as np
import pytest

from distimg.kernels.aliases import has_aliases, is_line

RANDOM = np.random.default_rng(0)
TURN = np.linalg.qr(RANDOM.normal(size=(3, 3)))[0]
SQUARE = np.array([[east, north, 0.0] for east in range(6) for north in range(6)])
SCATTERED = RANDOM.uniform(0, 6, (36, 3)) * [1, 1, 0]
METRE = 299_792_458.0  # the frequency of that wavelength


def test_a_line_is_one_whichever_way_it_points():
    assert is_line(SCATTERED * [1, 1e-3, 0] @ TURN + 1e6) and not is_line(SCATTERED * [1, 0.1, 0] @ TURN)


@pytest.mark.parametrize(
    ("places", "expected"),
    [
        (20 * SQUARE, True),
        (0.4 * SQUARE, False),
        (20 * SCATTERED, False),
        (2000 * SCATTERED * [1, 0, 0], True),
    ],
    ids=["grating lobes", "under half a wavelength apart", "irregular", "an irregular line"],
)
def test_aliases(places, expected):
    assert has_aliases(places @ TURN, METRE, 0.5) == expected
