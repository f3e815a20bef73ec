"""A first guess of a transmitter, with nothing known of it.

The product of a visibility with its neighbour in time has the phase of r and not that of the signature,
and the product with its neighbour in frequency has that of d. Both are close to planes over the array.
"""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.kernels.fringes import EARTH_RATE, ground_phases
from distimg.kernels.matrices import baseline_antennas, baseline_product, ratio, squared, unpack
from distimg.kernels.smeared.model import Transmitter, smearing_of
from distimg.kernels.smeared.scan import Scan
from distimg.kernels.steering import phasors

# Navigation satellites cross the sky at up to three times the Earth's rate.
FASTEST = 4 * EARTH_RATE
# Noise alone passes so many σ at one of the thousands of planes tried about once in a thousand searches.
SIGMAS = 5.0
# Of a search for a plane: steps from its middle to its edge, and the turns that the longest baseline makes.
STEPS, TURNS = 20, 4
FRACTIONS = np.linspace(0, 1, 11)


def neighbour_product(values: Array, axis: int) -> Array:
    """Σ next · conj(this) on each baseline, over the size that it would have if the phases were random."""
    products = np.moveaxis(values, axis, 0)[1:] * np.moveaxis(values, axis, 0)[:-1].conj()
    return products.sum(axis=(0, 1, 2)) * np.sqrt(ratio(1.0, squared(products).sum(axis=(0, 1, 2))))


def best_plane(product: Array, places: Array, reach: float) -> tuple[Array, float]:
    """The slope, within ±reach, of the phases (in turns) over places (antenna, 2) that fit a product best.

    Also gives its significance in σ. Short baselines come first, and ever longer ones narrow it down.
    """
    first, second = baseline_antennas(len(places))
    live = np.flatnonzero(product)
    baselines, votes = (places[first] - places[second])[live], (product * np.abs(product))[live]
    lengths, best = np.hypot(*baselines.T), np.zeros(2)
    while len(live) and reach * lengths.max() > 0.02:
        near = lengths <= max(TURNS / reach, np.sort(lengths)[: len(places)][-1])
        count = int(np.clip(STEPS / TURNS * reach * lengths[near].max(), STEPS // 3, 3 * STEPS))
        steps = np.linspace(-reach, reach, 2 * count + 1)
        x, y = (phasors((best[n] + steps)[:, None] * baselines[near, n], np.complex64) for n in (0, 1))
        image = ((x * votes[near].astype(np.complex64)) @ y.T).real
        # A line of antennas leaves one slope open, so of equal peaks the nearest is taken.
        image -= 1e-3 * np.abs(image).max() * np.add.outer(steps**2, steps**2) / reach**2
        best, reach = best + steps[list(np.unravel_index(image.argmax(), image.shape))], 3 * reach / count
    score = (product[live] * phasors(baselines @ best, complex)).real
    return best, float(np.abs(product[live]) @ score / np.sqrt(max(squared(product).sum(), 1e-30)))


def unwrapped(product: Array, places: Array, turns: Array) -> Array:
    """Each antenna's own phase in a product, nearest to a smooth surface that starts as `turns`.

    The surface bends as it grows outwards, as the wavefront of a near mast does.
    """
    matrix, (x, y) = unpack(product * np.abs(product)), (places - np.median(places, axis=0)).T
    strength, order = np.abs(matrix).sum(axis=1), np.argsort(np.hypot(x, y))
    x, y = np.array([x, y]) / np.hypot(x, y).max()
    terms, surface = np.stack([x**0, x, y, x * x, x * y, y * y], axis=-1), turns
    for count in np.unique(np.linspace(max(len(x) // 2, min(12, len(x))), len(x), 6).astype(int)):
        vector = phasors(-surface, complex)
        for _ in range(3):
            vector = np.exp(1j * np.angle(matrix @ vector + strength * vector / 4))
        own = surface + np.angle(vector * phasors(surface, complex)) / (2 * np.pi)
        inner, root = order[:count], np.sqrt(strength[order[:count]])
        surface = (
            turns
            + terms @ np.linalg.lstsq(terms[inner] * root[:, None], (own - turns)[inner] * root, 1e-3)[0]
        )
    # The phase of an antenna is worth having if noise moves it by under a twentieth of a turn.
    sure = strength**2 > 10 * unpack(squared(product)).sum(axis=1)
    return np.where(sure, own, surface)


class Starter:
    """What all the guesses in one scan share."""

    def __init__(self, scan: Scan) -> None:
        self._scan, self._wavelength = scan, LIGHT_SPEED / scan.frequencies.mean()
        self._root, self.step = np.sqrt(scan.weight)[:, :, None], float(np.median(np.diff(scan.seconds)))
        self._ground = baseline_product(phasors(ground_phases(scan.uvw, scan.frequencies), complex))[
            :, :, None
        ]
        alive = unpack(scan.weight.sum(axis=(0, 1))).sum(axis=1) > 0
        uvw = scan.uvw - scan.uvw[:, alive].mean(axis=1, keepdims=True)
        middle = uvw[len(uvw) // 2] * alive[:, None]
        self.places = middle @ np.linalg.svd(middle, full_matrices=False)[2][:2].T
        self._w = np.zeros((3, len(alive)))  # its polynomial in the clock
        self._w[: min(len(uvw), 3)] = np.polynomial.polynomial.polyfit(
            scan.clock, uvw[..., 2], min(len(uvw) - 1, 2)
        )

    def rate(self, values: Array, snap: bool = True) -> tuple[Array, float]:
        """The rate of the strongest transmitter, and its significance. It may `snap` to the ground's."""
        product = neighbour_product(values * self._root * self._ground, 0)
        per_rate = self.step / self._wavelength
        slope, sigmas = best_plane(product, self.places, FASTEST * per_rate)
        still = np.abs(product) @ product.real / np.sqrt(max(squared(product).sum(), 1e-30))
        return self.places @ slope / per_rate * (not snap or still < 0.95 * sigmas), sigmas

    def delay(self, values: Array, plane: bool = False) -> Array | None:
        """The delay of the strongest transmitter, if it spans adjacent channels; or just its `plane`."""
        if len(self._scan.frequencies) < 2:
            return None
        product = neighbour_product(values * self._root * self._ground, 1)
        per_metre = float(np.median(np.diff(self._scan.frequencies))) / LIGHT_SPEED
        slope, sigmas = best_plane(product, self.places, 1.1 * per_metre)
        if sigmas < SIGMAS:
            return None
        return (
            self.places @ slope if plane else unwrapped(product, self.places, self.places @ slope)
        ) / per_metre

    def guess(
        self, values: Array, rate: Array, variance: float, by_amplitude: bool, earlier: Array | None = None
    ) -> Transmitter:
        """The transmitter of a rate. It fills integrations and channels, unless its amplitudes may say."""
        scan, delay, half = self._scan, self.delay(values), np.ptp(self._scan.seconds) / 2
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
                (squared(values).mean(axis=2) * scan.weight - variance * (scan.weight > 0)).sum(axis=0),
                weight,
            )
            smearing, filling = self._from_amplitudes(
                power, weight, smearing, delay is not None, by_amplitude
            )
        guess = Transmitter(np.zeros(0), smearing, filling, rate, delay)
        smear = smearing_of(guess.turns(scan))
        if earlier is None:
            return replace(guess, signatures=self._steady_signatures(values, smear, rate, delay))
        pull, mass = unpack(values * (scan.weight * smear)[:, :, None]), unpack(scan.weight * smear**2)
        return replace(guess, signatures=stefcal(pull, mass[:, :, None], earlier))

    def _steady_signatures(self, values: Array, smear: Array, rate: Array, delay: Array | None) -> Array:
        """One signature for the whole scan, turned by the rate and the delay, and a power for each matrix.

        The mean along that track holds little of any other transmitter.
        """
        scan = self._scan
        paths = scan.uvw[:, None, :, 2] + np.multiply.outer(scan.seconds - scan.seconds.mean(), rate)[:, None]
        phases = paths * (scan.frequencies / LIGHT_SPEED)[:, None]
        if delay is not None:
            phases += np.multiply.outer((scan.frequencies - scan.frequencies.mean()) / LIGHT_SPEED, delay)
        track, axes = phasors(-phases, complex)[:, :, None], (0,) if delay is None else (0, 1)
        weighted = values * (scan.weight * smear)[:, :, None] * baseline_product(track).conj()
        coupling = (scan.weight * smear**2)[:, :, None]
        pull, mass = (unpack(part.sum(axis=axes, keepdims=True)) for part in (weighted, coupling))
        steady = stefcal(pull, mass, _top_vectors(pull, mass))
        model = baseline_product(steady)
        power = ratio(np.vecdot(model, weighted).real, (squared(model) * coupling).sum(axis=-1))
        # A signature of zero could never grow.
        return steady * track * np.sqrt(np.maximum(power, 1e-2))[..., None]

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
    amplitude, smear = np.sqrt(power.clip(0)), np.abs(smearing_of(turns)).astype(np.float32)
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
        better = (pull @ vectors) * ratio(1.0, held + held.max(axis=-2, keepdims=True) / 10**4)
        # An antenna that smearing cuts off from the rest may not outgrow them.
        limit = 9 * ratio(
            (held * squared(vectors)).sum(axis=-2, keepdims=True), held.sum(axis=-2, keepdims=True)
        )
        better *= np.sqrt(np.minimum(ratio(limit, squared(better)), 1))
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
