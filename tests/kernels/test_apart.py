import numpy as np

from distimg.kernels.smeared.identify import apart_from
from distimg.kernels.smeared.model import Transmitter


def with_signatures(signatures):
    return Transmitter(np.array(signatures, np.complex64), np.zeros((4, 3)), np.ones(1), np.zeros(3), None)


def test_a_signature_loses_its_part_along_another_unless_that_has_vanished():
    own, other = with_signatures([[1, 2, 3], [1, 2, 3]]), with_signatures([[0, 1j, 0], [0, 1e-40, 0]])
    np.testing.assert_allclose(apart_from(own, [other]).signatures, [[1, 0, 3], [1, 2, 3]], atol=1e-6)
