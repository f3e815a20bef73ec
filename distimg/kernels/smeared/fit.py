"""Fit transmitters to a scan, with the slow sky solved for in closed form at every step."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.descent import minimise
from distimg.kernels.loops import LANES
from distimg.kernels.matrices import baseline_antennas, pack, ratio, squared, unpack
from distimg.kernels.smeared.model import (
    Transmitter,
    joined,
    less_tilts,
    padded,
    remembered,
    smearing_of,
    split,
    workspace,
)
from distimg.kernels.smeared.scan import NOTHING, Modes, Scan
from distimg.kernels.smeared.surfaces import Freedom

# The turns by which one step may change the smearing where the data say little about it.
TRUSTED_TURNS = 0.03
# The `_geometry_inverses` of no transmitter, for a fit of the signatures alone.
_FIXED = [np.zeros((0, 0, 0)), np.zeros((0, 0, 0)), np.zeros((0, 0))]


class Problem:
    """χ² of a scan as a function of one vector: all signatures, then each smearing, then each filling."""

    def __init__(
        self, scan: Scan, modes: Modes, variance: float, start: list[Transmitter], free: Freedom | None
    ) -> None:
        self._modes, self._start = modes, start
        self._root, real = np.sqrt(scan.weight), scan.weight.dtype
        # They are small, so they need not follow the fit.
        self._values = less_tilts(scan.values, start, scan)
        signatures = np.array([each.signatures for each in start])
        self._signatures = split(signatures, real)
        smearing, filling = padded(np.array([t.smearing for t in start]), real), [t.filling for t in start]
        parts = self._signatures, smearing, np.array(filling, real)
        ends = np.cumsum([part.size for part in parts]).tolist()
        self._places = [
            (slice(end - part.size, end), part.shape) for part, end in zip(parts, ends, strict=True)
        ]
        self.start = np.concatenate([part.ravel() for part in parts])
        self._axes = scan.clock.astype(real), scan.stretch.astype(real)
        turns = np.empty((2, *signatures.shape[:3], 2, smearing.shape[-1]), real)
        self._work = turns, *workspace(smearing, scan.values.shape[2:], len(scan.seconds)), modes.workspace()
        curvatures = np.array([signature_curvature(each, scan) for each in start])
        # Sidelobe gains are alike in size, which holds the antennas that smearing has cut off from the rest.
        power = ratio(np.vecdot(curvatures, squared(signatures)), curvatures.sum(-1))
        power = np.maximum(power, power.mean(axis=(1, 2, 3), keepdims=True) / 100 + NOTHING)
        self._ridge = ratio(variance / 4, power).astype(real, order="C")
        self._inverse = padded(ratio(1.0, curvatures + self._ridge[..., None]), real)
        geometry = [_geometry_inverses(each, scan, variance, free) for each in start] if free else []
        self._geometry = [np.array(each) for each in zip(*geometry, strict=True)] or _FIXED

    def parts(self, vector: Array) -> tuple[Array, ...]:
        """Views of the signatures, the smearing and the filling."""
        return tuple(vector[place].reshape(shape) for place, shape in self._places)

    def transmitters(self, vector: Array) -> list[Transmitter]:
        return [
            replace(
                start,
                signatures=joined(signatures),
                smearing=smearing[:, :-LANES].astype(float),
                filling=filling.astype(float),
            )
            for start, signatures, smearing, filling in zip(self._start, *self.parts(vector), strict=True)
        ]

    def evaluate(self, vector: Array) -> tuple[float, Array]:
        from distimg.kernels.loops.fit import evaluate

        data, pull = (
            (self._values, self._root, self._modes.vectors, self._modes.counts),
            np.empty_like(vector),
        )
        cost = evaluate(data, *self._axes, self._ridge, self.parts(vector), self._work, self.parts(pull))
        return cost, pull

    def precondition(self, pull: Array) -> Array:
        """StEFCal's step for each signature, and Gauss-Newton's for the smearing with the mean amplitudes."""
        from distimg.kernels.loops.fit import precondition

        step, work = np.empty_like(pull), np.empty((2, 3 * (self._inverse.shape[-1] - LANES)))
        precondition(
            self.parts(pull), self._signatures, self._inverse, *self._geometry, work, self.parts(step)
        )
        return step


@remembered
def signature_curvature(transmitter: Transmitter, scan: Scan) -> Array:
    """The weight with which the data hold each entry of the signatures."""
    middle = transmitter.turns(scan)[len(scan.seconds) // 2]
    coupling = unpack(scan.weight.mean(axis=0) * smearing_of(middle) ** 2)
    return (squared(transmitter.signatures).swapaxes(0, 1) @ coupling[:, None]).swapaxes(0, 1)


def _geometry_inverses(
    transmitter: Transmitter, scan: Scan, variance: float, free: Freedom
) -> tuple[Array, Array, Array]:
    """Inverse curvatures: by d, r and the logarithms of the amplitudes; by r's change; and by the filling."""
    size, (first, second) = transmitter.smearing.shape[1], baseline_antennas(transmitter.smearing.shape[1])
    powers = squared(transmitter.signatures).swapaxes(0, 1).reshape(len(scan.frequencies), -1, size)
    by_channel = (pack(powers.swapaxes(1, 2) @ powers) * scan.weight.mean(axis=0)).astype(float)
    turns = transmitter.smearing[:2, first] - transmitter.smearing[:2, second]
    filling = np.average(transmitter.filling, weights=by_channel.sum(axis=1) + np.finfo(float).tiny)
    angles = np.pi * np.where(np.abs(scaled := turns * [[filling], [1]]) < 1e-4, 1e-4, scaled)
    sincs = np.sin(angles) / angles
    slopes = np.pi * (np.cos(angles) - sincs) / angles
    # Each derivative, and its sign at a baseline's second antenna.
    terms = np.array([filling * slopes[0] * sincs[1], sincs[0] * slopes[1], sincs[0] * sincs[1]])
    signs = np.array([-1, -1, 1])
    lower = np.tri(size, dtype=bool)[:, None]
    products = unpack(terms[:, None] * (terms * by_channel.sum(axis=0))).swapaxes(1, 2)  # (3, p, 3, p)
    normal = products * np.where(lower, signs[:, None, None, None], signs[:, None])
    own = products * np.where(lower, np.outer(signs, signs)[:, None, :, None], 1)
    np.einsum("mini->min", normal)[...] = own.sum(axis=-1)
    prior = variance / TRUSTED_TURNS**2

    def inverse(matrix: Array, *bases: Array) -> Array:
        """Its steps stay within the bases, and so do all those of L-BFGS."""
        held = matrix + np.diag(prior + 1e-5 * np.diag(matrix))
        if all(basis.shape[1] == size for basis in bases):
            return np.linalg.inv(held)
        basis = np.block([[each * (m == n) for n, each in enumerate(bases)] for m in range(len(bases))])
        return basis @ np.linalg.solve(basis.T @ held @ basis, basis.T)

    per_channel = by_channel @ (slopes[0] * sincs[1] * turns[0]) ** 2
    return (
        inverse(normal.reshape(3 * size, -1), free.across, free.along, np.eye(size)),
        inverse(normal[1, :, 1] * np.mean(scan.clock**2), free.along),
        0.5 / (per_channel + prior),
    )


def refine(
    scan: Scan,
    modes: Modes,
    variance: float,
    start: list[Transmitter],
    free: Freedom | None,
    tolerance: float,
    steps: int,
) -> tuple[list[Transmitter], float]:
    """Better transmitters and their χ². Only the signatures change unless the smearing is `free`."""
    problem = Problem(scan, modes, variance, start, free)
    best, cost = minimise(problem.evaluate, problem.precondition, problem.start, tolerance, steps)
    return problem.transmitters(best), cost
