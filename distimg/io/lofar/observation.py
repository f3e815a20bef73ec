"""Loading station matrices: calibrated, split into polarisations, and phased in our sign convention."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED, antenna_uvw
from distimg.core.observation import Header, Loader, Visibilities
from distimg.io.lofar.files import Matrix, fault, usable
from distimg.kernels.matrices import baseline_product, ratio
from distimg.kernels.noise import masked_median, trusted_noise


@dataclass(frozen=True, eq=False)
class StationObservation:
    """An `Observation` of XST or ACC files."""

    header: Header
    integrations: tuple[dict[int, Matrix], ...]  # by subband; an integration may lack some
    subbands: tuple[int, ...]  # of each channel
    size: int  # receivers in the station
    receivers: Array  # (polarisation, antenna)
    gains: Array | None  # (subband, receiver)

    def loader(self, integrations: slice, channels: slice) -> Loader:
        subbands = self.subbands[channels]
        matrices = [
            [integration.get(subband) for subband in subbands]
            for integration in self.integrations[integrations]
        ]
        gains = np.ones((len(subbands), self.size)) if self.gains is None else self.gains[list(subbands)]
        return partial(_load, self.header.cut(integrations, channels), matrices, self.receivers, gains)


def _load(
    header: Header, matrices: list[list[Matrix | None]], receivers: Array, gains: Array
) -> Visibilities:
    polarisations, antennas = receivers.shape
    shape = (len(header.times), len(header.frequencies), polarisations)
    data, power = np.zeros((*shape, header.baselines), complex), np.full((*shape, antennas), np.nan)
    upper, invalid = np.triu(np.ones((antennas, antennas), bool), 1), 0
    for integration, channel in np.ndindex(shape[:2]):
        if (matrix := matrices[integration][channel]) is None:
            continue
        stored = matrix.read(gains.shape[1])
        # At the matrix's own time, which within a sweep is not quite the integration's.
        w = antenna_uvw(header.positions, np.array([matrix.time]), header.centre)[0, :, 2]
        tracking = np.exp(2j * np.pi * header.frequencies[channel] / LIGHT_SPEED * w)
        for polarisation, rows in enumerate(receivers):
            covariance, dropped = _correct(stored[np.ix_(rows, rows)], gains[channel, rows].conj() * tracking)
            data[integration, channel, polarisation] = covariance[upper]
            diagonal = covariance.diagonal().real
            power[integration, channel, polarisation] = np.where(diagonal > 0, diagonal, np.nan)
            invalid += int(dropped[upper].sum())
    # The files hold no weights. An entry's variance is the product of its receivers' powers.
    inverse = ratio(1.0, trusted_noise(np.nan_to_num(power)))
    relative = ratio(inverse, np.nan_to_num(masked_median(inverse, inverse > 0)))
    weight = baseline_product(np.where(inverse > 0, relative, 1)) * (data != 0)
    return Visibilities(data, weight.astype(np.float32), power, invalid=invalid)


def _correct(stored: Array, factors: Array) -> tuple[Array, Array]:
    """The matrix with zeros for its bad entries, and which of those no dead receiver explains."""
    good = usable(stored)
    expected = stored.diagonal() != 0
    if fault(stored):
        good[:] = False
    # The station's steering vector is the conjugate of ours.
    covariance = np.where(good, stored, 0).conj() * np.outer(factors, factors.conj())
    return covariance, ~good & expected & expected[:, None]
