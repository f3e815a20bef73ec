"""The smeared transmitters of one scan, as a filter holds them."""

from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.products import Track
from distimg.equation.filters.tracks import Where
from distimg.kernels.matrices import baseline_product, live_antennas, ratio, squared
from distimg.kernels.projection import project_out
from distimg.kernels.smeared.model import Transmitter, own_variance, smearing_of, tilt_factors
from distimg.kernels.smeared.scan import Scan
from distimg.kernels.smeared.search import Found
from distimg.kernels.smeared.whitening import whiten

# A fit takes the sky evenly once smearing leaves under this fraction of a transmitter on the mean baseline.
SHARP = 0.4


@dataclass(frozen=True, eq=False)
class ScanFit:
    """The transmitters of one scan. Its n matrices are numbered as in a block."""

    where: Where
    signatures: Array  # (n, transmitter, antenna); zero where one is silent
    turns: Array  # (integration × channel, transmitter, 2, antenna)
    tilts: Array | None  # (n, transmitter, 2)
    basis: Array  # (n, antenna, q) dimensions that are nulled as well
    roots: Array | None  # (n, antenna, q) see `whiten`; where there are any, they take the basis's place
    trust: Array | None  # (integration, channel, baseline) factors on the weights, if any is under 1
    noise_power: Array  # (n, antenna) NaN without autocorrelations
    tracks: list[Track]
    doubtful: bool  # something that could be sky was left
    restless: bool  # as in `Found`
    outshone: bool  # likewise
    fitted: list[Transmitter]  # as in the uncorrected data, to start from under a sky model
    candidates: list[Transmitter]  # all that was fitted, proven or not, if it is doubtful
    jumps: bool  # its sky dims or brightens at once, which explains all that is left
    beneath: "ScanFit | None" = None  # weaker ones, which are only subtracted; see `smeared.beneath`

    @classmethod
    def of(
        cls,
        where: Where,
        scan: Scan,
        found: Found,
        transmitters: list[Transmitter],
        tracks: list[Track],
        power: Array,
        fitted: list[Transmitter],
    ) -> "ScanFit":
        """With nothing more nulled or weighted down. `power` is the scan's autocorrelations."""
        (*shape, antennas), count, tilts = power.shape, power[..., 0].size, None

        def stacked(parts: list[Array], *each: int) -> Array:
            return np.reshape(parts, (len(parts), *each)).swapaxes(0, 1)

        signatures = stacked([each.signatures for each in transmitters], count, antennas)
        turns = stacked([each.turns(scan) for each in transmitters], count // shape[2], 2, antennas)
        if any(each.tilts is not None for each in transmitters):
            tilts = stacked(
                [np.zeros((*shape, 2)) if t.tilts is None else t.tilts for t in transmitters], count, 2
            )
        basis = np.zeros((count, antennas, 0), np.complex64)
        noise = power.reshape(count, -1) - squared(signatures).sum(axis=1)
        return cls(
            where,
            signatures,
            turns,
            tilts,
            basis,
            None,
            None,
            noise,
            tracks,
            found.doubtful,
            found.restless,
            found.outshone,
            fitted,
            found.candidates,
            scan.brightness is not None and not found.doubtful,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """Its integrations, channels and polarisations."""
        return *(part.stop - part.start for part in self.where), len(self.signatures) // len(self.turns)

    @property
    def takes_dimensions(self) -> bool:
        """Whether it whitens or nulls any."""
        return bool(self.basis.size) or self.roots is not None

    @property
    def layers(self) -> list["ScanFit"]:
        """Itself, and any fit beneath it."""
        return [self] if self.beneath is None else [self, self.beneath]

    def smear(self) -> Array:
        """(n, transmitter, baseline); real unless there are tilts."""
        smear = np.repeat(smearing_of(self.turns), len(self.signatures) // len(self.turns), axis=0)
        return smear if self.tilts is None else smear + self.tilted()

    def model(self, smear: Array) -> Array:
        """The transmitters' visibilities (n, baseline) under that, or under a part of it."""
        return (baseline_product(self.signatures) * smear).sum(axis=1)

    def by_matrix(self, weight: Array) -> Array:
        """(n, baseline), of the scan's weights (integration, channel, baseline)."""
        return np.repeat(weight.reshape(-1, weight.shape[-1]), self.shape[2], axis=0)

    def own_variance(self, scan: Scan) -> float:
        """That which the transmitters would give a visibility of unit weight by themselves."""
        return own_variance(squared(self.signatures).sum(axis=1).reshape(*self.shape, -1), scan)

    def tilted(self) -> Array:
        """The part of `smear` that the tilts give."""
        assert self.tilts is not None
        factors = tilt_factors(
            self.turns[:, None], self.tilts.reshape(len(self.turns), -1, *self.tilts.shape[1:])
        )
        return factors.reshape(-1, *factors.shape[2:])

    def scaled(self, gains: Array) -> "ScanFit":
        """The same for data that are multiplied by gains (n, antenna)."""
        signatures, noise_power = self.signatures * gains[:, None], self.noise_power * squared(gains)
        size = np.sqrt(squared(gains).mean(axis=-1, keepdims=True))
        roots = None if self.roots is None else self.roots * (gains / size)[..., None]
        basis = self.basis * gains[..., None]
        beneath = self.beneath and self.beneath.scaled(gains)
        return replace(
            self, signatures=signatures, basis=basis, roots=roots, noise_power=noise_power, beneath=beneath
        )

    def filtered(
        self, values: Array, weight: Array, subtract: bool = False, some: Array | None = None
    ) -> Array:
        """Its matrices (n, baseline), or `some` of them. Runs of them share their weights (m, baseline)."""
        which = slice(None) if some is None else some
        turns = self.turns if some is None else self.turns[some // (len(self.signatures) // len(self.turns))]
        columns, count = self.signatures[which], self.signatures.shape[1]
        if self.roots is None:
            columns = np.concatenate([columns, self.basis[which].swapaxes(1, 2)], axis=1)
        values = project_out(values, weight, columns, turns, subtract * count)
        if self.roots is None or not len(own := np.flatnonzero(self.roots[which].any(axis=(1, 2)))):
            return values
        weights = weight[own // (len(values) // len(weight))]
        values[own] = whiten(values[own], weights, self.roots[which][own])
        # The second projection keeps the whole symmetric.
        return project_out(values, weight, columns, turns)

    def loss_pattern(self, weight: Array) -> Array | None:
        """See `Nulls`: the fit takes most from the directions in which the transmitter's own image is bright.

        A matrix that has a `basis` holds those directions in that.
        """
        middle = self.turns[len(self.turns) // 2]
        if not (sharp := smearing_of(middle).mean(axis=-1) > SHARP).any():
            return None
        weight, signatures = self.by_matrix(weight), self.signatures[:, sharp]
        live = live_antennas(weight)
        count, powers = live.sum(axis=-1, keepdims=True), np.vecdot(squared(signatures), live[:, None])
        nulled = np.asarray(self.basis.any(axis=(1, 2)))
        shares = ratio(weight * (count - 1) * ~nulled[:, None], weight.sum(axis=-1, keepdims=True))
        units = baseline_product(signatures * np.sqrt(ratio(1.0, powers))[..., None])
        return (units * self.smear()[:, sharp].real).sum(axis=1) * shares.astype(weight.dtype)
