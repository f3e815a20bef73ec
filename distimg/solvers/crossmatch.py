"""One source list with spectral indices, from a list per subband."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import erfa
import numpy as np

from distimg.core.arrays import Array
from distimg.core.sky import Source
from distimg.core.text.sexagesimal import designation

Detection = tuple[float, Source]  # a frequency and what was found there

# No sky source has a spectral index beyond this: such a fit only shows that the band is too narrow.
STEEPEST = 50.0


def merge_catalogues(catalogues: Sequence[tuple[float, Sequence[Source]]], radius: float) -> list[Source]:
    """Cross-match (frequency, sources) lists within `radius` radians, brightest first.

    A source that is found at two frequencies or more gets a power law, and its flux is given at the
    geometric mean of the catalogues' frequencies. Any other keeps the frequency it was found at.
    Non-detections are not used, so the index of a source near the threshold is biased towards flat.
    """
    if not any(sources for _, sources in catalogues):
        return []
    reference = float(np.exp(np.mean(np.log([frequency for frequency, _ in catalogues]))))
    return named([_merge(group, reference) for group in _match(catalogues, radius)])


def named(sources: Sequence[Source]) -> list[Source]:
    """Brightest first, numbered, and each with a designation that is as short as tells it from the others."""
    ranked = sorted(sources, key=lambda source: -source.flux)
    names = [designation(source.ra, source.dec) for source in ranked]
    for digits in range(1, 7):
        counts = Counter(names)
        names = [
            designation(s.ra, s.dec, digits) if counts[name] > 1 else name
            for s, name in zip(ranked, names, strict=True)
        ]
    return [
        replace(s, name=f"S{n}", designation=name)
        for n, (s, name) in enumerate(zip(ranked, names, strict=True), start=1)
    ]


def unmatched(sources: Sequence[Source], known: Sequence[Source], radius: float) -> list[Source]:
    """Those that are further from each known source than `radius` and that source's own half width."""
    if not (sources and known):
        return list(sources)
    from scipy.spatial import KDTree

    reach = [np.hypot(radius, source.major / 2) for source in known]
    near = {n for found in KDTree(_vectors(sources)).query_ball_point(_vectors(known), reach) for n in found}
    return [source for n, source in enumerate(sources) if n not in near]


def _match(catalogues: Sequence[tuple[float, Sequence[Source]]], radius: float) -> list[list[Detection]]:
    """Groups with at most one source from each catalogue. The closest pairs are joined first."""
    groups: list[list[Detection]] = []
    sums = np.zeros((0, 3))
    for frequency, sources in catalogues:
        if not sources:
            continue
        vectors = _vectors(sources)
        partners = _partners(vectors, sums / np.linalg.norm(sums, axis=1, keepdims=True), radius)
        for index, source in enumerate(sources):
            if index in partners:
                groups[partners[index]].append((frequency, source))
                sums[partners[index]] += vectors[index]
            else:
                groups.append([(frequency, source)])
        sums = np.concatenate([sums, np.delete(vectors, list(partners), axis=0)])
    return groups


def _partners(new: Array, known: Array, radius: float) -> dict[int, int]:
    """A one-to-one match from rows of `new` to rows of `known`, both unit vectors."""
    from scipy.spatial import KDTree

    chord = 2 * np.sin(min(radius, np.pi) / 2)
    pairs = KDTree(new).sparse_distance_matrix(KDTree(known), chord, output_type="ndarray")
    partners: dict[int, int] = {}
    taken = set()
    for i, j, _ in np.sort(pairs, order=("v", "i", "j")).tolist():
        if i not in partners and j not in taken:
            partners[i] = j
            taken.add(j)
    return partners


def _vectors(sources: Sequence[Source]) -> Array:
    return erfa.s2c([source.ra for source in sources], [source.dec for source in sources])


def _weights(errors: Sequence[float]) -> tuple[Array, float]:
    """Weights that sum to 1, and the error of the mean. Equal weights if an error is unknown."""
    sigma = np.array(errors, float)
    if not np.all(np.isfinite(sigma) & (sigma > 0)):
        return np.full(len(sigma), 1 / len(sigma)), float("nan")
    inverse = sigma**-2
    return inverse / inverse.sum(), float(inverse.sum() ** -0.5)


def _merge(group: list[Detection], reference: float) -> Source:
    if len(group) == 1 and any(group[0][1].spectral_terms):
        return group[0][1]
    frequencies = np.array([source.reference_frequency or frequency for frequency, source in group])
    sources = [source for _, source in group]
    east, ra_err = _weights([source.ra_err for source in sources])
    north, dec_err = _weights([source.dec_err for source in sources])
    vectors = _vectors(sources)
    weights, flux_err = _weights([source.flux_err for source in sources])
    fluxes = np.array([source.flux for source in sources])
    mean = replace(
        sources[int(np.argmax(weights))],  # the shape is that of the best measurement
        ra=float(erfa.c2s(east @ vectors)[0] % (2 * np.pi)),
        dec=float(erfa.c2s(north @ vectors)[1]),
        ra_err=ra_err,
        dec_err=dec_err,
        flux=float(weights @ fluxes),
        flux_err=flux_err,
        peak_flux=float(weights @ [source.peak_flux for source in sources]),
        snr=float(np.linalg.norm([source.snr for source in sources])),
        polarisation=tuple(
            (weights * fluxes @ [s.polarisation for s in sources] / (weights @ fluxes or 1)).tolist()
        ),
        primary_beam=float(weights @ [source.primary_beam for source in sources]),
        reference_frequency=float(weights @ frequencies),
        spectral_terms=(),
        logarithmic=True,
        spectral_index_err=float("nan"),
    )
    if np.ptp(frequencies) == 0 or np.any(fluxes <= 0):
        return mean
    fit = _power_law(np.log(frequencies / reference), fluxes, weights)
    if fit is None:
        return mean
    flux, index, spread = fit
    return replace(
        mean,
        flux=flux,
        peak_flux=mean.peak_flux * flux / mean.flux,
        flux_err=float(flux * spread[0] * flux_err),
        reference_frequency=reference,
        spectral_terms=(index,),
        spectral_index_err=float(spread[1] * flux_err),
    )


def _power_law(x: Array, fluxes: Array, weights: Array) -> tuple[float, float, Array] | None:
    """Fit S · exp(αx): S, α and the errors of (ln S, α) per unit error of the mean flux.

    A line through the logarithms is biased at low signal to noise, so it only starts Gauss-Newton
    steps on the fluxes themselves. None if the frequencies are too close to give an index.
    """
    design = np.stack([np.ones_like(x), x], axis=1)
    root = np.sqrt(weights)
    solution = np.linalg.lstsq(design * (root * fluxes)[:, None], root * fluxes * np.log(fluxes))[0]
    for _ in range(20):
        if abs(solution[1]) > STEEPEST:
            return None
        model = np.exp(design @ solution)
        inverse = np.linalg.pinv(design * (root * model)[:, None])
        step = inverse @ (root * (fluxes - model))
        solution += step / max(1.0, np.abs(design @ step).max())
        if np.abs(step).max() < 1e-9:
            break
    return float(np.exp(solution[0])), float(solution[1]), np.linalg.norm(inverse, axis=1)
