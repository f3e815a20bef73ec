"""Sines and sincs of lanes, and the search for a plane of phases."""

from math import factorial, pi
from typing import Any

from distimg.core.arrays import Array
from distimg.kernels.compiled import compiled, inlined, part
from distimg.kernels.loops import LANES
from distimg.kernels.loops.lanes import (
    conj,
    dot,
    if_less,
    imag,
    join,
    load,
    load_pair,
    read,
    real,
    rint,
    size,
    store,
    store_pair,
)

# Taylor's series, last term first. These reach double precision within ±π/2.
_SINE, _COSINE = (tuple((-1) ** n / factorial(2 * n + odd) for n in range(10, -1, -1)) for odd in (1, 0))
# Under these angles a sinc comes from its series, as the difference of two sines has lost digits.
SMALL_IN_SINGLE, SMALL_IN_DOUBLE = 0.25, 0.01


@part
def half_turn(turns: Any) -> Any:
    """exp(iπ turns)."""
    whole = rint(turns)
    angle, sign = (turns - whole) * pi, 1 - 2 * size(whole - 2 * rint(whole * 0.5))
    square, sine, cosine = angle * angle, angle * 0, angle * 0
    for n in range(len(_SINE)):
        sine, cosine = sine * square + _SINE[n], cosine * square + _COSINE[n]
    return join(cosine, sine * angle) * sign


@inlined
def sinc(turns: Any, wave: Any, small: float) -> tuple[Any, Any]:
    """sinc(turns) and its slope, given their `half_turn`."""
    angle = turns * pi
    inverse, square = 1 / angle, angle * angle
    value = if_less(size(angle), small, 1 + square * (square * (1 / 120) - 1 / 6), imag(wave) * inverse)
    slope = if_less(size(angle), small, angle * (square * (1 / 30) - 1 / 3), (real(wave) - value) * inverse)
    return value, slope * pi


@compiled
def plane_image(
    votes: Array, baselines: Array, corner: Array, step: float, waves: Array, image: Array
) -> None:
    """Add Re Σ votes · exp(−2πi baselines · (corner + step (m, n))) to the lanes of image (m, n, lane).

    Takes baselines (2, baseline), and `waves` (n, 2 LANES) to work in.
    """
    for b in range(0, len(votes), LANES):
        u, v = read(baselines, (0, b)) * 2, read(baselines, (1, b)) * 2
        wave, turn = half_turn(u * corner[0] + v * corner[1]), half_turn(v * step)
        for n in range(len(waves)):
            store_pair(waves, (n, 0), wave)
            wave *= turn
        vote, turn = read(votes, (b,)), conj(half_turn(u * step))
        for m in range(len(image)):
            for n in range(len(waves)):
                store(image, (m, n, 0), load(image, (m, n, 0)) + dot(load_pair(waves, (n, 0)), vote))
            vote *= turn


@compiled
def neighbour_sums(values: Array, factor: Array, later: int, higher: int, sums: Array) -> None:
    """Of x[k + later, f + higher] conj(x[k, f]), for x = values · factor, on each baseline.

    Takes values (integration, channel, polarisation, baseline), and a complex factor that the polarisations
    share. Adds to sums (2, 4, baseline): for two halves of the data, Σ Re, Σ Im, Σ Re² and Σ Im².
    """
    integrations, channels, polarisations, baselines = values.shape
    count, number = (integrations - later) * (channels - higher) * polarisations, 0
    for h in range(polarisations):
        for f in range(channels - higher):
            for k in range(integrations - later):
                half, number = int(2 * number >= count), number + 1
                for b in range(0, baselines, LANES):
                    here = read(values, (k, f, h, b)) * read(factor, (k, f, b))
                    there = read(values, (k + later, f + higher, h, b))
                    product = there * read(factor, (k + later, f + higher, b)) * conj(here)
                    x, y = real(product), imag(product)
                    store(sums, (half, 0, b), load(sums, (half, 0, b)) + x)
                    store(sums, (half, 1, b), load(sums, (half, 1, b)) + y)
                    store(sums, (half, 2, b), load(sums, (half, 2, b)) + x * x)
                    store(sums, (half, 3, b), load(sums, (half, 3, b)) + y * y)
