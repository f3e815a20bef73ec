"""From a scan of a block to its smeared transmitters."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.products import Track
from distimg.equation.filters.dimensions import Leftover, nulled, whitened
from distimg.equation.filters.remains import (
    flag_the_rest,
    stated_variance,
    steady_power,
    weight_by_leverage,
    weight_by_suspects,
    weight_down,
)
from distimg.equation.filters.scan_fit import ScanFit
from distimg.equation.filters.scans import make_scan
from distimg.equation.filters.tracks import Where, track_of, where_heard
from distimg.equation.residual import Residual
from distimg.kernels.matrices import squared
from distimg.kernels.smeared.beneath import search_beneath
from distimg.kernels.smeared.bursts import is_smeared
from distimg.kernels.smeared.model import Proof, Transmitter
from distimg.kernels.smeared.scan import Scan
from distimg.kernels.smeared.search import Found, polish, search, search_under_model


def fit_scan(residual: Residual, where: Where, raw: bool) -> tuple[ScanFit, Array | None]:
    """Fit the residual, or the `raw` data with no gains or model. Also gives the slow sky under any RFI."""
    scan, unit = _scan_of(residual, where, raw)
    return _as_filter(search(scan), scan, unit, residual, where, raw)


def fit_under_model(residual: Residual, raw: ScanFit) -> ScanFit:
    """Fit the residual, with the help of the transmitters that are known from the `raw` data."""
    scan, unit = _scan_of(residual, raw.where, False)
    gains = 1 if residual.gains is None else residual.gains.reshape(residual.power.shape)[raw.where]
    known = [] if raw.doubtful else raw.fitted
    start = [replace(each, signatures=each.signatures / gains / np.sqrt(unit)) for each in known]
    return _as_filter(search_under_model(scan, start), scan, unit, residual, raw.where, False)[0]


def with_loud_candidates(fit: ScanFit, residual: Residual, limit: Array) -> ScanFit:
    """The fit with those of its unproven candidates that are too loud for steady sky; see `quiet`.

    A flare is a point, so only what is smeared is taken. The rest stays in doubt.
    """
    if not (fit.candidates and residual.gains is None):
        return fit
    scan, unit = _scan_of(residual, fit.where, False)
    weight = residual.weight[fit.where][:, :, None] * unit**2
    limit = (limit[fit.where].min(axis=0) * np.count_nonzero(weight, axis=(0, 2, 3)).clip(1))[:, None]
    chosen = []
    for each in fit.candidates:
        power = (squared(each.visibilities(scan)) * weight).sum(axis=(0, 3))
        loud = (power > limit) & is_smeared(each, scan)
        if each.evidence is not Proof.NONE:
            chosen.append(each)
        elif loud.any():
            chosen.append(replace(each.silenced(~loud), evidence=Proof.LOUD))
    if all(each.evidence is not Proof.LOUD for each in chosen):
        return fit
    found = polish(scan, chosen)
    found = replace(found, doubtful=found.doubtful or len(chosen) < len(fit.candidates))
    return _as_filter(found, scan, unit, residual, fit.where, False)[0]


def _scan_of(residual: Residual, where: Where, raw: bool) -> tuple[Scan, float]:
    """And its unit: the fit is steadier, and can use single precision, if the visibilities are about 1."""
    block = residual.block
    arrays = (
        (block.data, block.weight, block.power) if raw else (residual.values, residual.weight, residual.power)
    )
    scan = make_scan(block, where, *arrays, residual.setup.field)
    total = np.vecdot(scan.values, scan.values * scan.weight[:, :, None]).real.sum(dtype=float)
    unit = float(np.sqrt(total / scan.values.size)) or 1.0
    model = None if raw or residual.sky is None else residual.sky[where] * (1 / unit)
    return replace(scan, values=scan.values * (1 / unit), model=model), unit


def _as_filter(
    found: Found, scan: Scan, unit: float, residual: Residual, where: Where, raw: bool
) -> tuple[ScanFit, Array | None]:
    block = residual.block
    weight, power = (block.weight, block.power) if raw else (residual.weight, residual.power)
    fitted = [replace(each, signatures=each.signatures * np.sqrt(unit)) for each in found.transmitters if raw]
    power = power[where].astype(float) / unit
    transmitters, tracks, sky = _to_remove(found, scan, residual, where, power)
    fit = ScanFit.of(where, scan, found, transmitters, tracks, power, fitted)
    if found.transmitters or found.doubtful:
        steady = steady_power(scan, sky)
        stated = stated_variance(scan, power, block.samples[where])
        if sky is not None and transmitters:
            plain, (fit, variance) = fit, _ladder(fit, scan, found, sky, power, weight[where])
            if (weak := _beneath(fit, scan, residual, power)) is not None:
                beneath, sky = weak
                scan = replace(
                    scan, values=scan.values - beneath.model(beneath.smear()).reshape(scan.values.shape)
                )
                fit, variance = _ladder(plain, scan, found, sky, power, weight[where])
                fit = replace(fit, beneath=beneath, tracks=[*tracks, *beneath.tracks])
            fit = weight_down(fit, scan, found, variance, steady, stated)
        if not fit.basis.size and fit.roots is None:
            fit = flag_the_rest(fit, scan, found, steady, stated)
        if not scan.only_field:
            fit = weight_by_suspects(fit, scan, found)
            fit = weight_by_leverage(fit, scan, transmitters, found.variance) if transmitters else fit
    fit = replace(
        fit.scaled(np.full(fit.noise_power.shape, np.sqrt(unit), scan.weight.dtype)), basis=fit.basis
    )
    return fit, sky * unit if sky is not None and transmitters else None


def _ladder(
    fit: ScanFit, scan: Scan, found: Found, sky: Array, power: Array, weight: Array
) -> tuple[ScanFit, Array]:
    """With its own noise whitened or nulled. Also gives the variances (n,) under the file's `weight`."""
    left = Leftover.of(fit, scan, found, sky, power)
    fit, variance = whitened(fit, left, scan, weight) if scan.only_field else nulled(fit, left)
    # The scan's weights allow for the RFI's own power, and the file's do not.
    return fit, variance / left.own**2


def _beneath(fit: ScanFit, scan: Scan, residual: Residual, power: Array) -> tuple[ScanFit, Array] | None:
    """The transmitters that show once the ladder has taken the others' noise, and the sky under all."""
    if not fit.basis.size and fit.roots is None:
        return None
    weight = scan.weight.reshape(len(fit.turns), -1)

    def passed(values: Array) -> Array:
        flat = values.reshape(len(fit.signatures), -1).astype(fit.signatures.dtype)
        return (fit.filtered(flat, weight).reshape(values.shape) * (scan.weight > 0)[:, :, None]).astype(
            values.dtype
        )

    left = scan.values - fit.model(fit.smear()).reshape(scan.values.shape)
    if (outcome := search_beneath(replace(scan, values=left.astype(scan.values.dtype)), passed)) is None:
        return None
    found, filled, unit = outcome
    own = fit.noise_power.reshape(power.shape) / unit
    transmitters, tracks, sky = _to_remove(found, filled, residual, fit.where, own)
    if not transmitters or sky is None:
        return None
    weak = ScanFit.of(fit.where, filled, found, transmitters, tracks, own, [])
    return weak.scaled(np.full(weak.noise_power.shape, np.sqrt(unit), scan.weight.dtype)), sky * unit


def _to_remove(
    found: Found, scan: Scan, residual: Residual, where: Where, power: Array
) -> tuple[list[Transmitter], list[Track], Array | None]:
    """The transmitters where they are heard, all tracks, and the sky with what a copy keeps as celestial."""
    transmitters, tracks, sky = [], [], found.sky
    noise = power - sum(squared(each.signatures) for each in found.transmitters)
    for each in (where_heard(each, scan, found.variance) for each in found.transmitters):
        track = track_of(each, scan, found, residual.block, where, noise)
        if track and each.evidence in (Proof.TRACK, Proof.BURST):
            tracks.append(track)
        if track and (track.kind != "celestial" or residual.setup.field.wanted is not None):
            transmitters.append(each)
        elif track and sky is not None:
            sky = sky + each.visibilities(scan)
    return transmitters, tracks, sky
