"""From a scan of a block to its smeared transmitters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.filters.layers import Layers
from distimg.equation.filters.remains import (
    flag_the_rest,
    stated_variance,
    steady_power,
    weight_by_suspects,
    weight_down,
)
from distimg.equation.filters.scan_fit import ScanFit
from distimg.equation.filters.scans import make_scan
from distimg.equation.filters.tracks import Where, to_remove
from distimg.equation.residual import Residual
from distimg.kernels.matrices import squared
from distimg.kernels.smeared.bursts import could_be_flare, is_smeared
from distimg.kernels.smeared.jumps import search_through_jumps
from distimg.kernels.smeared.model import Proof, Transmitter
from distimg.kernels.smeared.scan import Scan
from distimg.kernels.smeared.search import Found, polish, search, search_under_model


def fit_scan(residual: Residual, where: Where, raw: bool) -> tuple[ScanFit, Array | None]:
    """Fit the residual, or the `raw` data with no gains or model. Also gives the slow sky under any RFI."""
    scan, unit = _scan_of(residual, where, raw)
    # An image's flares are in its sky model.
    scan, found = (scan, search(scan)) if scan.only_field else search_through_jumps(scan)
    return _as_filter(found, scan, unit, residual, where, raw)


def fit_under_model(residual: Residual, raw: ScanFit) -> ScanFit:
    """Fit the residual, with the help of the transmitters that are known from the `raw` data."""
    scan, unit = _scan_of(residual, raw.where, False)
    gains = 1 if residual.gains is None else residual.gains.reshape(residual.power.shape)[raw.where]
    strong, weak = (
        [each.scaled(1 / (gains * np.sqrt(unit))) for each in known]
        for known in ([] if raw.doubtful else raw.fitted, raw.beneath.fitted if raw.beneath else [])
    )
    found = search_under_model(scan, strong)
    # One more in the plain fit may be the weak one itself.
    weak = weak if len(found.transmitters) == len(raw.fitted) else []
    return _as_filter(found, scan, unit, residual, raw.where, False, weak)[0]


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
    found: Found,
    scan: Scan,
    unit: float,
    residual: Residual,
    where: Where,
    raw: bool,
    beneath: Sequence[Transmitter] = (),
) -> tuple[ScanFit, Array | None]:
    block = residual.block
    weight, power = (block.weight, block.power) if raw else (residual.weight, residual.power)
    power = power[where].astype(float) / unit
    transmitters, tracks, sky = to_remove(found, scan, residual, where, power)
    fit = ScanFit.of(where, scan, found, transmitters, tracks, power, found.transmitters)
    if sky is not None and not scan.only_field and scan.power(sky).mean() < fit.own_variance(scan):
        # That may be the slow part of their own noise, so it goes through the filter as faint sky does.
        sky = np.zeros_like(sky)
    if found.transmitters or (found.doubtful and not could_be_flare(scan)):
        steady = steady_power(scan, sky)
        stated = stated_variance(scan, power, block.samples[where])
        if sky is not None and transmitters:
            layers = Layers(scan, found, residual, power, weight[where], beneath)
            quiet, (fit, variance) = layers.quiet(fit, sky, unit), layers.quietest(fit, sky)
            fit = weight_down(fit, scan, quiet, variance, steady, stated)
        if not fit.takes_dimensions:
            fit = flag_the_rest(fit, scan, found, steady, stated)
        if not scan.only_field:
            fit = weight_by_suspects(fit, scan, found)
    fit = replace(
        fit.scaled(np.full(fit.noise_power.shape, np.sqrt(unit), scan.weight.dtype)), basis=fit.basis
    )
    return _with_fitted(fit, unit, raw), sky * unit if sky is not None and transmitters else None


def _with_fitted(fit: ScanFit, unit: float, raw: bool) -> ScanFit:
    """In the data's unit. Only those of the raw data are started from, so no others are kept."""
    fitted = [each.scaled(np.sqrt(unit)) for each in fit.fitted if raw]
    return replace(fit, fitted=fitted, beneath=fit.beneath and _with_fitted(fit.beneath, unit, raw))
