"""The slow part of each baseline's time series. The lanes are baselines.

Each set of lanes has its `counts` (channel, baselines / LANES) of orthonormal modes. These follow each other
in `vectors` (entry, lane) with no gaps, as reading them takes much of the time. Mode n has an entry for each
integration, and n + 1 more that hold its prior.
"""

from distimg.core.arrays import Array
from distimg.kernels.compiled import compiled, inlined
from distimg.kernels.loops import LANES
from distimg.kernels.loops.lanes import (
    dot,
    if_less,
    join,
    load,
    load_pair,
    prefetch,
    read,
    root,
    spread,
    store,
    store_pair,
    total,
    write,
)

# What keeps a free mode apart from the others where flags leave too few integrations for all.
FREE = 1e-12


@compiled
def make_modes(
    roots: Array,
    basis: Array,
    power: Array,
    typical: Array,
    work: Array,
    vectors: Array,
    fast: Array,
) -> None:
    """Gram-Schmidt on the weighted `basis` (mode, integration), given `power` (mode, channel, baseline).

    A mode of no power in any lane is left out. `fast` (integration, channel, baseline) gets the share of the
    variance that the modes leave. `work` (mode, integration + mode, lane) has double precision, as flags can
    make the polynomials nearly alike.
    """
    integrations, channels, baselines = roots.shape
    zero, at = spread(work, 0.0), 0
    for f in range(channels):
        for b in range(0, baselines, LANES):
            count = 0
            for n in range(len(power)):
                own = spread(work, read(power, (n, min(f, power.shape[1] - 1), b)))
                if not total(if_less(0, own, 1, 0)) > 0:
                    continue
                for k in range(integrations):
                    entry = spread(work, read(roots, (k, f, b))) * basis[n, k]
                    store(work, (count, k, 0), if_less(0, own, entry, 0))
                for k in range(integrations, integrations + count):
                    store(work, (count, k, 0), zero)
                prior = spread(work, read(typical, (b,))) * root(1 / own + FREE)
                store(work, (count, integrations + count, 0), if_less(0, own, prior, 0))
                for m in range(count + 1):
                    length, along = integrations + m + 1, zero
                    for k in range(length):
                        along += load(work, (m, k, 0)) * load(work, (count, k, 0))
                    if m == count:
                        along = 1 - if_less(0, along, 1 / root(along), 0)
                    for k in range(length):
                        store(work, (count, k, 0), load(work, (count, k, 0)) - along * load(work, (m, k, 0)))
                for k in range(integrations + count + 1):
                    store(vectors, (at + k, 0), load(work, (count, k, 0)))
                at, count = at + integrations + count + 1, count + 1
            for k in range(len(fast)):
                left = zero + 1
                for n in range(count):
                    left -= load(work, (n, k, 0)) * load(work, (n, k, 0))
                write(fast, (k, f, b), if_less(0, spread(work, read(roots, (k, f, b))), left, 0))


@inlined
def take_modes(series: Array, vectors: Array, at: int, count: int, integrations: int) -> int:
    """Take `count` modes, from entry `at` on, out of weighted series (integration + 2 modes, 2, 2 LANES).

    Their amounts go to the last rows, and the result is the entry after theirs. A sum waits for each of its
    terms, so both polarisations go together, and each pass that takes one mode also measures the next.
    """
    x = y = nothing = join(spread(series, 0.0), spread(series, 0.0))
    for k in range(integrations if count else 0):
        x += load(vectors, (at + k, 0)) * load_pair(series, (k, 0, 0))
        y += load(vectors, (at + k, 0)) * load_pair(series, (k, 1, 0))
    for n in range(count):
        for h in range(2):
            store_pair(series, (integrations + n, h, 0), nothing)
        store_pair(series, (len(series) - 1 - n, 0, 0), x)
        store_pair(series, (len(series) - 1 - n, 1, 0), y)
        next_x, next_y, length = nothing, nothing, integrations + n + 1
        following = at + length if n + 1 < count else at
        for k in range(length):
            own, other = load(vectors, (at + k, 0)), load(vectors, (following + k, 0))
            first, second = load_pair(series, (k, 0, 0)) - own * x, load_pair(series, (k, 1, 0)) - own * y
            store_pair(series, (k, 0, 0), first)
            store_pair(series, (k, 1, 0), second)
            next_x, next_y = next_x + other * first, next_y + other * second
        x, y, at = next_x, next_y, at + length
    return at


@compiled
def take_slow(
    values: Array,
    roots: Array,
    vectors: Array,
    counts: Array,
    kept: Array,
    series: Array,
    fast: Array,
    held: Array,
    loudness: Array,
) -> None:
    """Fill `fast` with the values less their slow part, times `kept` (integration, channel, baseline).

    Puts the power of the modes in `held` (mode, channel, baseline), and adds the weighted power that is left
    to `loudness` (baseline,). `series` is as for `take_modes`, and starts as zeros.
    """
    (integrations, channels, polarisations, baselines), at = values.shape, 0
    for f in range(channels):
        for b in range(0, baselines, LANES):
            count, loud = counts[f, b // LANES], read(loudness, (b,))
            for k in range(integrations):
                prefetch(roots, (k, f, b))
                prefetch(kept, (k, f, b))
                for h in range(polarisations):
                    prefetch(values, (k, f, h, b))
                    prefetch(fast, (k, f, h, b))
                    store_pair(series, (k, h, 0), read(values, (k, f, h, b)) * read(roots, (k, f, b)))
            at = take_modes(series, vectors, at, count, integrations)
            for n in range(count):
                x, y = (
                    load_pair(series, (len(series) - 1 - n, 0, 0)),
                    load_pair(series, (len(series) - 1 - n, 1, 0)),
                )
                write(held, (n, f, b), dot(x, x) + dot(y, y))
            for k in range(integrations):
                own, share = read(roots, (k, f, b)), read(kept, (k, f, b))
                inverse = if_less(0, own, 1 / own, 0)
                for h in range(polarisations):
                    left = load_pair(series, (k, h, 0)) * share
                    write(fast, (k, f, h, b), left * inverse)
                    loud += dot(left, left)
            write(loudness, (b,), loud)


@compiled
def weighted_power(values: Array, weight: Array, result: Array) -> None:
    """Fill result (n, baseline) with the weighted mean power of values (n, polarisation, baseline)."""
    for n in range(len(values)):
        for b in range(0, values.shape[2], LANES):
            power = spread(result, 0.0)
            for h in range(values.shape[1]):
                value = read(values, (n, h, b))
                power += dot(value, value)
            write(result, (n, b), power * read(weight, (n, b)) / values.shape[1])
