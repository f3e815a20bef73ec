"""Fit transmitters to a scan, with the slow sky solved for in closed form at every step."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import baseline_antennas, baseline_product, diagonal, ratio, squared, unpack
from distimg.kernels.smeared.model import Transmitter, joined, smearing_of, split, turn_factors, turns_of
from distimg.kernels.smeared.scan import Scan
from distimg.kernels.smeared.surfaces import Freedom

MEMORY, WINDOW = 12, 4
# The turns by which one step may change the smearing where the data say little about it.
TRUSTED_TURNS = 0.03


def minimise(
    evaluate: Callable[[Array], tuple[float, Array]],
    precondition: Callable[[Array], Array],
    start: Array,
    tolerance: float,
    steps: int,
) -> tuple[Array, float]:
    """L-BFGS, until WINDOW steps gain under `tolerance` of the cost. `evaluate` also gives −½ its gradient.

    SciPy's takes no preconditioner.
    """
    point, (cost, pull) = start, evaluate(start)
    history: list[tuple[Array, Array, float]] = []
    costs, scale = [cost], 0.5
    for _ in range(steps):
        direction, amounts = pull.copy(), []
        for move, change, size in reversed(history):
            amounts.append(float(move @ direction / size))
            direction -= amounts[-1] * change
        direction = scale * precondition(direction)
        for (move, change, size), amount in zip(history, reversed(amounts), strict=True):
            direction += (amount - change @ direction / size) * move
        for length in (1, 0.3, 0.05, 0.005):
            lower, after = evaluate(trial := point + length * direction)
            if lower < cost:
                break
        else:
            break
        move, change = trial - point, pull - after
        if (size := float(move @ change)) > 0:
            history = [*history[1 - MEMORY :], (move, change, size)]
            scale = float(size / (change @ precondition(change)))
        point, cost, pull = trial, lower, after
        costs.append(cost)
        if len(costs) > WINDOW and costs[-1 - WINDOW] - cost < tolerance * cost:
            break
    return point, cost


class Problem:
    """χ² of a scan as a function of one vector: all signatures, then each smearing, then each filling."""

    def __init__(
        self, scan: Scan, modes: Array, variance: float, start: list[Transmitter], free: Freedom | None
    ) -> None:
        self._scan, self._modes, self._start, self._free = scan, modes, start, free
        self._data, self._root = split(scan.values), np.sqrt(scan.weight)
        self._signatures = split(np.array([each.signatures for each in start]))
        parts = self._signatures, np.array([t.smearing for t in start]), np.array([t.filling for t in start])
        self._shapes, self._ends = [part.shape for part in parts], np.cumsum([part.size for part in parts])
        self.start = np.concatenate([part.ravel() for part in parts])
        curvatures = np.array([signature_curvature(each, scan) for each in start])
        # Sidelobe gains are alike in size, which holds the antennas that smearing has cut off from the rest.
        power = ratio((curvatures * squared(joined(self._signatures))).sum(-1), curvatures.sum(-1))
        self._ridge = ratio(variance / 4, np.maximum(power, power.mean(axis=(1, 2, 3), keepdims=True) / 100))[
            ..., None, None
        ]
        self._inverse = ratio(1.0, curvatures[..., None, :] + self._ridge)
        self._geometry = [_geometry_inverses(each, scan, variance, free) for each in start] if free else []

    def _parts(self, vector: Array) -> list[Array]:
        return [
            part.reshape(shape)
            for part, shape in zip(np.split(vector, self._ends[:2]), self._shapes, strict=True)
        ]

    def transmitters(self, vector: Array) -> list[Transmitter]:
        return [
            replace(start, signatures=joined(signatures), smearing=smearing, filling=filling)
            for start, signatures, smearing, filling in zip(self._start, *self._parts(vector), strict=True)
        ]

    def evaluate(self, vector: Array) -> tuple[float, Array]:
        from distimg.kernels.smeared.loops import misfit

        (signatures, smearing, filling), pull = self._parts(vector), np.zeros_like(vector)
        by_signature, by_smearing, by_filling = self._parts(pull)
        turns = turns_of(smearing, filling, self._scan)
        by_turns = np.empty_like(turns)
        cost = misfit(self._data, self._root, self._modes, signatures, turns, by_signature, by_turns)
        held = self._ridge * signatures
        by_signature -= held
        if self._free:
            in_time = (by_turns * turn_factors(filling, self._scan)).sum(axis=2)
            by_smearing[:, :2], by_smearing[:, 2:] = (
                in_time.sum(1),
                np.tensordot(self._scan.clock, in_time, (0, 1)),
            )
            by_filling[:] = np.einsum(
                "tkfi,tki->tf",
                by_turns[:, :, :, 0],
                smearing[:, None, 0] + self._scan.clock[:, None] * smearing[:, None, 2],
            )
        return cost + float(np.vdot(held, signatures)), pull

    def precondition(self, pull: Array) -> Array:
        """StEFCal's step for each signature, and Gauss-Newton's for the smearing with the mean amplitudes."""
        step = np.zeros_like(pull)
        (by_signature, by_smearing, by_filling), (signatures, smearing, filling) = map(
            self._parts, (pull, step)
        )
        signatures[:] = by_signature * self._inverse
        for t, (middle, change, per_channel) in enumerate(self._geometry):
            by_amplitude = (by_signature[t] * self._signatures[t]).sum(axis=(0, 1, 2, 3))
            solved = (middle @ np.concatenate([*by_smearing[t, :2], by_amplitude])).reshape(3, -1)
            smearing[t, :2], smearing[t, 3] = solved[:2], change @ by_smearing[t, 3]
            signatures[t] += self._signatures[t] * solved[2]
            filling[t] = by_filling[t] * per_channel
        return step


def signature_curvature(transmitter: Transmitter, scan: Scan) -> Array:
    """The weight with which the data hold each entry of the signatures."""
    middle = transmitter.turns(scan)[len(scan.seconds) // 2]
    coupling = unpack(scan.weight.mean(axis=0) * smearing_of(middle) ** 2)
    return (squared(transmitter.signatures).swapaxes(0, 1) @ coupling[:, None]).swapaxes(0, 1)


def _geometry_inverses(
    transmitter: Transmitter, scan: Scan, variance: float, free: Freedom
) -> tuple[Array, Array, Array]:
    """Inverse curvatures: by d, r and the logarithms of the amplitudes; by r's change; and by the filling."""
    from scipy.linalg import block_diag

    size, (first, second) = transmitter.smearing.shape[1], baseline_antennas(transmitter.smearing.shape[1])
    by_channel = (baseline_product(squared(transmitter.signatures)).sum(axis=2) * scan.weight).sum(axis=0)
    turns = transmitter.smearing[:2, first] - transmitter.smearing[:2, second]
    filling = np.average(transmitter.filling, weights=by_channel.sum(axis=1) + np.finfo(float).tiny)
    scaled, nudge = turns * [[filling], [1]], 1e-4
    sincs, slopes = np.sinc(scaled), (np.sinc(scaled + nudge) - np.sinc(scaled - nudge)) / (2 * nudge)
    # Each derivative, and its sign at a baseline's second antenna.
    terms = (filling * slopes[0] * sincs[1], -1), (sincs[0] * slopes[1], -1), (sincs[0] * sincs[1], 1)
    normal, power = np.zeros((3, size, 3, size)), by_channel.sum(axis=0)
    for (m, (one, own)), (n, (other, sign)) in ((x, y) for x in enumerate(terms) for y in enumerate(terms)):
        product, block = power * one * other, normal[m, :, n]
        block[first, second], block[second, first] = sign * product, own * product
        diagonal(block)[...] = np.bincount(first, product, size) + own * sign * np.bincount(
            second, product, size
        )
    prior = variance / TRUSTED_TURNS**2

    def inverse(matrix: Array, basis: Array) -> Array:
        """Its steps stay within the basis, and so do all those of L-BFGS."""
        held = matrix + np.diag(prior + 1e-5 * np.diag(matrix))
        return basis @ np.linalg.solve(basis.T @ held @ basis, basis.T)

    per_channel = by_channel @ (slopes[0] * sincs[1] * turns[0]) ** 2
    return (
        inverse(normal.reshape(3 * size, -1), block_diag(free.across, free.along, np.eye(size))),
        inverse(normal[1, :, 1] * np.mean(scan.clock**2), free.along),
        0.5 / (per_channel + prior),
    )


def refine(
    scan: Scan,
    modes: Array,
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
