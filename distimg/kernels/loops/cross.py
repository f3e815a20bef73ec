"""Smeared transmitters in the cross-hands. The lanes are the baselines of one row of a packed matrix.

With x a transmitter's signature in one feed and z what it meets in the other, XY[i, j] is S x[i] z[j], and
the conjugate of YX[i, j] is conj(S) x[j] z[i]. Both are (matrix, transmitter, antenna), with LANES zeros
after the last antenna. S is (matrix, transmitter, baseline), and the visibilities are (matrix, 2, baseline).
"""

from distimg.core.arrays import Array
from distimg.kernels.compiled import compiled
from distimg.kernels.loops import LANES
from distimg.kernels.loops.lanes import conj, imag, join, load, read, real, spread, store, total, write


@compiled
def add_cross_hands(x: Array, z: Array, smear: Array, values: Array) -> None:
    """Add the transmitters to the values."""
    antennas = x.shape[2] - LANES
    for n in range(len(x)):
        for t in range(x.shape[1]):
            b = 0
            for i in range(antennas - 1):
                own_x = join(spread(x, x[n, t, i].real), spread(x, x[n, t, i].imag))
                own_z = join(spread(z, z[n, t, i].real), spread(z, z[n, t, i].imag))
                for j in range(i + 1, antennas, LANES):
                    at = b + j - i - 1
                    factor = read(smear, (n, t, at))
                    write(values, (n, 0, at), read(values, (n, 0, at)) + own_x * load(z, (n, t, j)) * factor)
                    theirs = own_z * load(x, (n, t, j)) * conj(factor)
                    write(values, (n, 1, at), read(values, (n, 1, at)) + theirs)
                b += antennas - i - 1


@compiled
def pull_cross_hands(x: Array, smear: Array, values: Array, weight: Array, by_z: Array) -> None:
    """The adjoint of that in z, of values with weights (matrix, baseline). The padding gets rubbish."""
    antennas, zero = x.shape[2] - LANES, spread(x, 0.0)
    for n in range(len(x)):
        for t in range(x.shape[1]):
            b = 0
            for i in range(antennas - 1):
                own, summed = join(spread(x, x[n, t, i].real), spread(x, x[n, t, i].imag)), join(zero, zero)
                for j in range(i + 1, antennas, LANES):
                    at = b + j - i - 1
                    factor = read(smear, (n, t, at)) * read(weight, (n, at))
                    store(
                        by_z, (n, t, j), load(by_z, (n, t, j)) + read(values, (n, 0, at)) * conj(own * factor)
                    )
                    summed += read(values, (n, 1, at)) * factor * conj(load(x, (n, t, j)))
                by_z[n, t, i] += complex(total(real(summed)), total(imag(summed)))
                b += antennas - i - 1
