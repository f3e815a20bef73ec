"""The visibilities of points, by direct summation. The lanes are antennas."""

from distimg.core.arrays import Array
from distimg.kernels.compiled import compiled, part
from distimg.kernels.loops import LANES
from distimg.kernels.loops.lanes import conj, join, load_pair, read, rint, spread, store_pair, write
from distimg.kernels.loops.waves import half_turn


@part
def _upper_products(vectors: Array, weighted: Array, sets: int, matrix: Array) -> None:
    """Fill one set of columns of a matrix down to its diagonal. Two rows share each number that is read."""
    nothing = join(spread(vectors, 0.0), spread(vectors, 0.0))
    for i in range(0, (sets + 1) * LANES, 2):
        own, lane, first, second = vectors[i // LANES], i % LANES, nothing, nothing
        for s in range(len(weighted)):
            other = load_pair(weighted, (s, 0))
            first += join(spread(own, own[s, lane]), spread(own, own[s, lane + LANES])) * other
            second += join(spread(own, own[s, lane + 1]), spread(own, own[s, lane + 1 + LANES])) * other
        write(matrix, (i, sets * LANES), first)
        write(matrix, (i + 1, sets * LANES), second)


@compiled
def add_points(
    delays: Array,
    frequencies: Array,
    flux: Array,
    vectors: Array,
    weighted: Array,
    matrix: Array,
    result: Array,
) -> None:
    """Add Σ flux · a aᴴ to result (integration, channel, baseline), for a = exp(−2πi frequency · delays).

    Takes delays (integration, source, antenna) in double precision, and flux (integration, channel, source).
    It works in `vectors` (set of lanes, source, 2 LANES), `weighted` (source, 2 LANES), and a `matrix` that
    has a row for each lane of all the sets, and a column for each antenna.
    """
    integrations, sources, antennas = delays.shape
    for k in range(integrations):
        for f in range(len(frequencies)):
            for n in range(len(vectors)):
                for s in range(sources):
                    turns = read(delays, (k, s, n * LANES)) * frequencies[f]
                    # Whole turns go first, so that single precision keeps the phase.
                    vector = half_turn(spread(vectors, rint(turns) - turns) * 2)
                    store_pair(vectors, (n, s, 0), vector)
                    store_pair(weighted, (s, 0), conj(vector) * flux[k, f, s])
                _upper_products(vectors, weighted, n, matrix)
            b = 0
            for i in range(antennas - 1):
                for j in range(i + 1, antennas, LANES):
                    at = b + j - i - 1
                    # What runs into the next row is the zeros beyond the last antenna.
                    write(result, (k, f, at), read(result, (k, f, at)) + read(matrix, (i, j)))
                b += antennas - i - 1
