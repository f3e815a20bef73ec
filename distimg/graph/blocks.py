"""Blocks: pieces of an observation, ready for imaging and small enough for the processor's cache."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import Direction, celestial_to_itrf, local_axes
from distimg.core.grid import Grid
from distimg.core.observation import Header, Visibilities
from distimg.kernels.matrices import baseline_product, squared

# Smaller blocks make threads wait for the GIL between short NumPy calls; larger ones leave the cache.
BLOCK_ENTRIES = 2**17


@dataclass(frozen=True, eq=False)
class Setup:
    """What stays the same for every block of a run."""

    grid: Grid
    centre: Direction
    channels: int
    filter: str
    rank: int | None  # None counts the interferers in each matrix
    references: Array  # (antenna,) True for those that are left out of the image
    polarisations_apart: bool  # the run needs each hand, and not just Stokes I
    powers: bool  # it uses the autocorrelations


@dataclass(frozen=True, eq=False)
class Block:
    """A range of epochs and channels. Both hands share their weights and flags."""

    integrations: slice
    channels: slice
    uvw: Array  # (epoch, antenna, 3) metres
    frequencies: Array  # (channel,)
    samples: Array  # (epoch, channel)
    zenith: Array | None  # (epoch, 3) in the uvw axes, for antennas that see the whole sky
    data: Array  # (epoch, channel, hand, pair)
    weight: Array  # (epoch, channel, pair)
    power: Array  # (epoch, channel, hand, antenna), NaN if unknown

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + self.weight.nbytes + self.power.nbytes


def make_blocks(
    piece: Visibilities, header: Header, integrations: slice, channels: slice, setup: Setup
) -> tuple[list[Block], dict[str, Any]]:
    """Split a loaded piece, whose own header is given, and count what is in it."""
    polarisations = header.polarisations
    data, power = piece.data[:, :, :polarisations], piece.power[:, :, :polarisations]
    weight = np.minimum(piece.weight[:, :, 0], piece.weight[:, :, polarisations - 1])
    if setup.references.any() and setup.filter != "reference":
        weight *= baseline_product(~setup.references)
    if polarisations == 2 and not setup.polarisations_apart:
        data, power = (data[:, :, :1] + data[:, :, 1:]) / 2, power.mean(axis=2, keepdims=True)
    if _beyond_single(data):
        data, power = data.astype(complex), power.astype(float)
    power, impossible = _possible_powers(data, power) if setup.powers else (power, 0)
    zenith = _zenith(header) if header.all_sky else None
    blocks = [
        Block(
            slice(integrations.start + k.start, integrations.start + k.stop),
            slice(channels.start + f.start, channels.start + f.stop),
            header.uvw[k],
            header.frequencies[f],
            header.samples[k, f] * (polarisations // data.shape[2]),
            None if zenith is None else zenith[k],
            data[k, f],
            weight[k, f],
            power[k, f],
        )
        for k, f in header.chunks(BLOCK_ENTRIES)
        if weight[k, f].any()
    ]
    census: dict[str, Any] = {
        "usable": int(np.count_nonzero(weight)) * polarisations,
        "flagged": piece.flagged,
        "invalid": piece.invalid,
        "impossible": impossible,
        "samples": float(header.samples[weight.any(axis=-1)].sum()) * polarisations,
        "matrices": int(weight.any(axis=-1).sum()),
        "with_power": int((weight.any(axis=-1) & np.isfinite(power).any(axis=(2, 3))).sum()),
        "pair_weight": weight.sum(axis=(0, 1)).astype(float),
        "channel_weight": np.zeros(setup.channels),
    }
    census["channel_weight"][channels] = weight.sum(axis=-1).sum(axis=0, dtype=float)
    return blocks, census


def _beyond_single(data: Array) -> bool:
    """Whether the data's units are such that single precision cannot hold their squares and inverses."""
    size = np.abs(data[:, ::4, :, ::4]).max() or np.abs(data).max()
    return bool(0 < size < 1e-9 or size > 1e9)


def _possible_powers(data: Array, power: Array) -> tuple[Array, int]:
    """Forget the autocorrelations of matrices that break |R[i, j]|² ≤ R[i, i] R[j, j]."""
    impossible = np.zeros(power.shape[:3], bool)
    with np.errstate(invalid="ignore", over="ignore"):
        for integration in range(len(data)):
            impossible[integration] = (
                squared(data[integration]) > 1.1 * baseline_product(power[integration])
            ).any(axis=-1)
    return np.where(impossible[..., None], np.nan, power), int(impossible.sum())


def _zenith(header: Header) -> Array:
    up = local_axes(header.positions.mean(axis=0))[2]
    return up @ celestial_to_itrf(header.times) @ header.centre.axes().T
