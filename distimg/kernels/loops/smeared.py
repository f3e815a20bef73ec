"""The smeared model, and its misfit. The lanes are the baselines of one row of a packed matrix.

`signatures` are (transmitter, integration, channel, polarisation, 2, antenna), real parts first, and `turns`
are (transmitter, integration, channel, 2, antenna), with d before r. Both have LANES zeros after the last
antenna. A row's last lanes run into the next row, where those zeros make them harmless.
"""

from distimg.core.arrays import Array
from distimg.kernels.compiled import compiled, part
from distimg.kernels.loops import LANES
from distimg.kernels.loops.lanes import (
    conj,
    dot,
    imag,
    join,
    load,
    load_pair,
    read,
    real,
    spread,
    store,
    store_pair,
    total,
    write,
)
from distimg.kernels.loops.slow import take_modes
from distimg.kernels.loops.waves import SMALL_IN_DOUBLE, SMALL_IN_SINGLE, half_turn, sinc


@part
def _smear(turns: Array, waves: Array, smear: Array) -> None:
    """Fill smear (3, baseline + LANES) with S and its slopes by d and r, for turns (2, antenna)."""
    antennas, b = turns.shape[1] - LANES, 0
    small = SMALL_IN_SINGLE if turns.itemsize == 4 else SMALL_IN_DOUBLE
    for axis in range(2):
        for j in range(0, antennas, LANES):
            wave = half_turn(load(turns, (axis, j)))
            store(waves, (axis, 0, j), real(wave))
            store(waves, (axis, 1, j), imag(wave))
    for i in range(antennas - 1):
        own_d = join(spread(waves, waves[0, 0, i]), spread(waves, waves[0, 1, i]))
        own_r = join(spread(waves, waves[1, 0, i]), spread(waves, waves[1, 1, i]))
        for j in range(i + 1, antennas, LANES):
            wave = own_d * join(load(waves, (0, 0, j)), -load(waves, (0, 1, j)))
            across, by_d = sinc(turns[0, i] - load(turns, (0, j)), wave, small)
            wave = own_r * join(load(waves, (1, 0, j)), -load(waves, (1, 1, j)))
            along, by_r = sinc(turns[1, i] - load(turns, (1, j)), wave, small)
            store(smear, (0, b + j - i - 1), across * along)
            store(smear, (1, b + j - i - 1), by_d * along)
            store(smear, (2, b + j - i - 1), across * by_r)
        b += antennas - i - 1


@part
def _subtract(signature: Array, smear: Array, values: Array) -> None:
    """Take one transmitter (2, antenna) from values (2, baseline + LANES)."""
    antennas, b = signature.shape[1] - LANES, 0
    for i in range(antennas - 1):
        own = join(spread(signature, signature[0, i]), spread(signature, signature[1, i]))
        for j in range(i + 1, antennas, LANES):
            at = b + j - i - 1
            model = own * join(load(signature, (0, j)), -load(signature, (1, j))) * load(smear, (0, at))
            store(values, (0, at), load(values, (0, at)) - real(model))
            store(values, (1, at), load(values, (1, at)) - imag(model))
        b += antennas - i - 1


@part
def _pull(signature: Array, smear: Array, left: Array, by_signature: Array, by_turns: Array) -> None:
    """Add the adjoint of the model's derivatives, applied to `left` (2, baseline + LANES)."""
    antennas, b, zero = signature.shape[1] - LANES, 0, spread(signature, 0.0)
    for i in range(antennas - 1):
        own = join(spread(signature, signature[0, i]), spread(signature, signature[1, i]))
        summed, by_d, by_r = join(zero, zero), zero, zero
        for j in range(i + 1, antennas, LANES):
            at = b + j - i - 1
            value, factor = join(load(left, (0, at)), load(left, (1, at))), load(smear, (0, at))
            ours, theirs = value * join(load(signature, (0, j)), load(signature, (1, j))), conj(value) * own
            summed += ours * factor
            store(by_signature, (0, j), load(by_signature, (0, j)) + real(theirs) * factor)
            store(by_signature, (1, j), load(by_signature, (1, j)) + imag(theirs) * factor)
            d, r = dot(own, ours) * load(smear, (1, at)), dot(own, ours) * load(smear, (2, at))
            store(by_turns, (0, j), load(by_turns, (0, j)) - d)
            store(by_turns, (1, j), load(by_turns, (1, j)) - r)
            by_d, by_r = by_d + d, by_r + r
        by_signature[0, i] += total(real(summed))
        by_signature[1, i] += total(imag(summed))
        by_turns[0, i] += total(by_d)
        by_turns[1, i] += total(by_r)
        b += antennas - i - 1


@compiled
def smearing(turns: Array, waves: Array, smear: Array, result: Array) -> None:
    """Fill result (n, 1, baseline) with S, or (n, 2, baseline) with its slopes, for turns (n, 2, antenna)."""
    count = result.shape[1]
    for n in range(len(turns)):
        _smear(turns[n], waves, smear)
        for row in range(count):
            for b in range(0, result.shape[2], LANES):
                write(result, (n, row, b), load(smear, (row + count - 1, b)))


@compiled
def less_models(
    values: Array, signatures: Array, turns: Array, waves: Array, smear: Array, left: Array, result: Array
) -> None:
    """Fill result (integration, channel, polarisation, baseline) with the values less the transmitters."""
    integrations, channels, polarisations, baselines = values.shape
    for k in range(integrations):
        for f in range(channels):
            _less_models(values, signatures, turns, k, f, waves, smear, left)
            for h in range(polarisations):
                for b in range(0, baselines, LANES):
                    write(result, (k, f, h, b), join(load(left, (h, 0, b)), load(left, (h, 1, b))))


@part
def _less_models(
    values: Array, signatures: Array, turns: Array, k: int, f: int, waves: Array, smear: Array, left: Array
) -> None:
    """Fill smear (transmitter, 3, ...) and left (polarisation, 2, ...) for one integration and channel."""
    for t in range(len(turns)):
        _smear(turns[t, k, f], waves, smear[t])
    for h in range(len(left)):
        for b in range(0, values.shape[3], LANES):
            value = read(values, (k, f, h, b))
            store(left, (h, 0, b), real(value))
            store(left, (h, 1, b), imag(value))
        for t in range(len(turns)):
            _subtract(signatures[t, k, f, h], smear[t], left[h])


@part
def misfit(
    values: Array,
    roots: Array,
    vectors: Array,
    counts: Array,
    signatures: Array,
    turns: Array,
    waves: Array,
    smear: Array,
    left: Array,
    series: Array,
    by_signature: Array,
    by_turns: Array,
) -> float:
    """χ² of values less transmitters less the best slow sky. Minus half its gradient adds to the last two.

    `vectors` and `counts` are the sky's modes, and `roots` those of the weights. `smear` and `left` are as
    above, for each integration.
    """
    integrations, channels, polarisations, baselines = values.shape
    cost, at = 0.0, 0
    for f in range(channels):
        for k in range(integrations):
            _less_models(values, signatures, turns, k, f, waves, smear[k], left[k])
        for b in range(0, baselines, LANES):
            count, power = counts[f, b // LANES], spread(left, 0.0)
            for k in range(integrations):
                own = read(roots, (k, f, b))
                for h in range(polarisations):
                    value = join(load(left, (k, h, 0, b)), load(left, (k, h, 1, b)))
                    store_pair(series, (k, h, 0), value * own)
            at = take_modes(series, vectors, at, count, integrations)
            for k in range(integrations + count):
                x, y = load_pair(series, (k, 0, 0)), load_pair(series, (k, 1, 0))
                power += dot(x, x) + dot(y, y)
            for k in range(integrations):
                own = read(roots, (k, f, b))
                for h in range(polarisations):
                    value = load_pair(series, (k, h, 0)) * own
                    store(left, (k, h, 0, b), real(value))
                    store(left, (k, h, 1, b), imag(value))
            cost += total(power)
        for k in range(integrations):
            for t in range(len(turns)):
                for h in range(polarisations):
                    _pull(
                        signatures[t, k, f, h],
                        smear[k, t],
                        left[k, h],
                        by_signature[t, k, f, h],
                        by_turns[t, k, f],
                    )
    return cost
