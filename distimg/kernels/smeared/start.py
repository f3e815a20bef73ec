"""A first guess of a transmitter, with nothing known of it."""

from dataclasses import replace
from typing import Literal

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import EARTH_RATE, LIGHT_SPEED
from distimg.kernels.fringes import ground_phases
from distimg.kernels.matrices import baseline_product, ratio, squared, unpack
from distimg.kernels.smeared.model import Transmitter, smearing_of
from distimg.kernels.smeared.scan import NOTHING, Scan
from distimg.kernels.smeared.wavefront import best_plane, best_sphere, follows, neighbour_product, own_phases
from distimg.kernels.steering import phasors

# Navigation satellites cross the sky at up to three times the Earth's rate.
FASTEST = 4 * EARTH_RATE
# Noise alone passes so many σ at one of the thousands of planes tried about once in a thousand searches.
SIGMAS = 5.0
# An array is a line if its width is under this fraction of its length.
LINE = 1e-3
FRACTIONS = np.linspace(0, 1, 11)


class Starter:
    """What all the guesses in one scan share."""

    def __init__(self, scan: Scan) -> None:
        self._scan, self._wavelength = scan, LIGHT_SPEED / scan.frequencies.mean()
        self._per_metre = (
            float(np.median(np.diff(scan.frequencies))) / LIGHT_SPEED if scan.frequencies[1:].size else 0.0
        )
        self.step = float(np.median(np.diff(scan.seconds)))
        ground = phasors(ground_phases(scan.uvw, scan.frequencies), scan.values.dtype)
        self._unstop = baseline_product(ground) * np.sqrt(scan.weight)
        alive = scan.alive
        uvw = scan.uvw - scan.uvw[:, alive].mean(axis=1, keepdims=True)
        middle = uvw[len(uvw) // 2] * alive[:, None]
        self.places = middle @ np.linalg.svd(middle, full_matrices=False)[2][:2].T
        extents = np.ptp(self.places, axis=0)
        self.dimensions = 1 + int(extents[1] > LINE * extents[0])  # of the array, and so of a plane over it
        self._w = np.zeros((3, len(alive)))  # its polynomial in the clock
        self._w[: min(len(uvw), 3)] = np.polynomial.polynomial.polyfit(
            scan.clock, uvw[..., 2], min(len(uvw) - 1, 2)
        )

    def rate(self, values: Array, snap: bool = True) -> tuple[Array, float]:
        """The rate of the strongest transmitter, and its significance. It may `snap` to the ground's."""
        product = neighbour_product(values, self._unstop, 0)
        per_rate = self.step / self._wavelength
        slope, sigmas = best_plane(product, self.places, FASTEST * per_rate)
        still = np.abs(product) @ product.real / np.sqrt(max(squared(product).sum(), 1e-30))
        return self.places @ slope / per_rate * (not snap or still < 0.95 * sigmas), sigmas

    def delay(self, values: Array, shape: Literal["plane", "sphere"] = "sphere") -> Array | None:
        """The delay of the strongest transmitter, if it spans adjacent channels."""
        if len(self._scan.frequencies) < 2:
            return None
        return self._delay(neighbour_product(values, self._unstop, 1), shape)

    def own_delay(self, transmitter: Transmitter) -> Array | None:
        """Antenna by antenna, from its fitted visibilities. The search is spared if its own delay holds."""
        if len(self._scan.frequencies) < 2:
            return None
        product, paths = (
            neighbour_product(transmitter.visibilities(self._scan), self._unstop, 1),
            transmitter.delay,
        )
        if paths is None or not follows(product, paths * self._per_metre):
            paths = self._delay(product, "sphere")
        return None if paths is None else own_phases(product, paths * self._per_metre) / self._per_metre

    def _delay(self, product: Array, shape: str) -> Array | None:
        per_metre = self._per_metre
        slope, sigmas = best_plane(product, self.places, 1.1 * per_metre)
        if sigmas < SIGMAS:
            return None
        if shape == "plane":
            return self.places @ slope / per_metre
        return best_sphere(product, self.places, slope / per_metre, per_metre)

    def steady_guess(self, fast: Array, values: Array, variance: float) -> Transmitter:
        """The strongest transmitter in the `fast` part of some values, with one signature for the scan.

        Its delay is that of the mean along its track, as the strongest delay of all may be another's.
        """
        scan, rate, delay = self._scan, self.rate(fast)[0], None
        if len(scan.frequencies) > 1:
            paths = np.multiply.outer(scan.seconds - scan.seconds.mean(), rate)[:, None]
            track = phasors(paths * (scan.frequencies / LIGHT_SPEED)[:, None], fast.dtype)
            mean = np.einsum("kfhb,kfb->fhb", fast, baseline_product(track) * self._unstop)[None]
            delay = self._delay(neighbour_product(mean, np.ones_like(self._unstop[:1]), 1), "sphere")
        return self.steadied(self._place(fast, rate, delay, variance, False), values)

    def _place(
        self, values: Array, rate: Array, delay: Array | None, variance: float, by_amplitude: bool
    ) -> Transmitter:
        """All but the signatures. It fills integrations and channels, unless its amplitudes may say."""
        scan, half = self._scan, np.ptp(self._scan.seconds) / 2
        across, along = scan.width / LIGHT_SPEED, scan.duration / self._wavelength
        speed = self._w[1] / half + rate
        path = self._w[0] + (0 if delay is None else delay)
        smearing = np.array(
            [across * path, along * speed, across * speed * half, along * 2 * self._w[2] / half]
        )
        filling = np.ones(len(scan.frequencies))
        if by_amplitude or delay is None:
            weight = scan.weight.sum(axis=0)
            power = ratio(
                (scan.power(values) - variance * (scan.weight > 0)).sum(axis=0),
                weight,
            )
            smearing, filling = self._from_amplitudes(
                power, weight, smearing, delay is not None, by_amplitude
            )
        return Transmitter(np.zeros(0), smearing, filling, rate, delay)

    def guess(
        self, values: Array, rate: Array, variance: float, by_amplitude: bool, earlier: Array | None = None
    ) -> Transmitter:
        """The transmitter of a rate. Its signatures are steady, unless they start from `earlier` ones."""
        scan, guess = self._scan, self._place(values, rate, self.delay(values), variance, by_amplitude)
        if earlier is None:
            return self.steadied(guess, values)
        smear = smearing_of(guess.turns(scan))
        pull, mass = unpack(values * (scan.weight * smear)[:, :, None]), unpack(scan.weight * smear**2)
        return replace(guess, signatures=stefcal(pull, mass[:, :, None], earlier))

    def steadied(self, placed: Transmitter, values: Array) -> Transmitter:
        """With one signature for the whole scan, turned by the rate and the delay, and each matrix's power.

        The mean along that track holds little of any other transmitter.
        """
        scan, rate, delay = self._scan, placed.rate, placed.delay
        paths = scan.uvw[:, None, :, 2] + np.multiply.outer(scan.seconds - scan.seconds.mean(), rate)[:, None]
        phases = paths * (scan.frequencies / LIGHT_SPEED)[:, None]
        if delay is not None:
            phases += np.multiply.outer((scan.frequencies - scan.frequencies.mean()) / LIGHT_SPEED, delay)
        track, axes = phasors(-phases, values.dtype)[:, :, None], (0,) if delay is None else (0, 1)
        undone = replace(placed, signatures=track.conj()).visibilities(scan)
        weighted, coupling = (
            values * (undone * scan.weight[:, :, None]),
            squared(undone) * scan.weight[:, :, None],
        )
        pull, mass = (unpack(part.sum(axis=axes, keepdims=True)) for part in (weighted, coupling))
        steady = stefcal(pull, mass, _top_vectors(pull, mass))
        model = baseline_product(steady)
        power = ratio(np.vecdot(model, weighted).real, np.vecdot(squared(model), coupling))
        # A signature of zero could never grow.
        return replace(placed, signatures=steady * track * np.sqrt(np.maximum(power, 1e-2))[..., None])

    def _from_amplitudes(
        self, power: Array, weight: Array, smearing: Array, has_delay: bool, pulsed: bool
    ) -> tuple[Array, Array]:
        """The smearing that the power (channel, baseline) of the visibilities shows."""
        smearing, filling = smearing.copy(), np.ones(len(power))
        whole = ratio((power * weight).sum(axis=0), weight.sum(axis=0)), weight.sum(axis=0)

        def best(d: Array, r: Array, seen: tuple[Array, Array] = whole) -> int:
            return int(amplitude_misfit(*seen, np.stack(np.broadcast_arrays(d, r), axis=1)).argmin())

        if not has_delay:
            reach = 2 * self._scan.width / LIGHT_SPEED
            slopes = np.multiply.outer(
                np.geomspace(reach / 30, reach, 9), phasors(np.arange(16) / 32, complex)
            )
            slope = 0j
            for zoom in (0, 0.3, 0.1, 0.03):
                if zoom:
                    slopes = slope * (
                        1 + zoom * np.add.outer(np.linspace(-1, 1, 5), 1j * np.linspace(-1, 1, 5))
                    )
                planes = slopes.ravel()[:, None].view(float) @ self.places.T
                slope = slopes.flat[chosen := best(planes, smearing[1])]
            smearing[0] = planes[chosen]
            # The amplitudes leave the sign of d open, and with it that of its change.
            smearing[2] *= np.sign(smearing[0] @ self._w[0])
        if pulsed:
            smearing[1::2] *= FRACTIONS[best(smearing[0], FRACTIONS[:, None] * smearing[1])]
        if pulsed and has_delay:
            for f, seen in enumerate(zip(power, weight, strict=True)):
                filling[f] = FRACTIONS[best(FRACTIONS[:, None] * smearing[0], smearing[1], seen)]
        return smearing, filling


def amplitude_misfit(power: Array, weight: Array, turns: Array) -> Array:
    """For each of the turns (n, 2, antenna), χ² of the best g[i] g[j] |S| for the amplitudes."""
    amplitude, smear = np.sqrt(power.clip(0)), np.abs(smearing_of(turns.astype(np.float32)))
    scaled = (weight * ratio(1.0, weight.max())).astype(np.float32)
    target = (amplitude * ratio(1.0, amplitude.max())).astype(np.float32)
    pull, mass = unpack(smear * (scaled * target)), unpack(smear**2 * scaled)
    gains = np.ones((*pull.shape[:2], 1), np.float32)
    for _ in range(6):
        gains = np.sqrt(gains * ratio(pull @ gains, mass @ gains**2))
    return (baseline_product(gains[..., 0]) * smear - target) ** 2 @ scaled


def stefcal(pull: Array, mass: Array, signatures: Array) -> Array:
    """A few steps towards the signatures that fit best, given the matrices w S V and w S²."""
    vectors = signatures[..., None]
    for step in range(8):
        held = mass @ squared(vectors)
        better = (pull @ vectors) / (held + held.max(axis=-2, keepdims=True) / 10**4 + NOTHING)
        # An antenna that smearing cuts off from the rest may not outgrow them.
        limit = 9 * ratio(
            (held * squared(vectors)).sum(axis=-2, keepdims=True), held.sum(axis=-2, keepdims=True)
        )
        better *= np.sqrt(limit / (np.maximum(squared(better), limit) + NOTHING))
        vectors = (vectors + better) / 2 if step % 2 else better
    return vectors[..., 0]


def _top_vectors(pull: Array, mass: Array) -> Array:
    rows = mass.sum(axis=-1, keepdims=True)
    inverse = ratio(1.0, rows + rows.max(axis=-2, keepdims=True) / 10)
    vectors = np.take_along_axis(
        pull, np.abs(pull).sum(axis=-2, keepdims=True).argmax(axis=-1)[..., None], -1
    )
    for _ in range(6):
        vectors = (pull @ (vectors * ratio(1.0, np.abs(vectors).max(axis=-2, keepdims=True)))) * inverse
    vectors *= ratio(1.0, np.abs(vectors).max(axis=-2, keepdims=True))
    sizes = squared(vectors)
    top, bottom = (vectors.conj() * (pull @ vectors)).real, sizes * (mass @ sizes)
    return vectors[..., 0] * np.sqrt(ratio(np.abs(top.sum(axis=-2)), bottom.sum(axis=-2)))
