"""The Cramér-Rao bound of a simulated scene."""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.model import Points
from distimg.core.sky import Source
from distimg.kernels import fisher
from distimg.kernels.likelihood import likelihood_weights
from distimg.kernels.matrices import adjoint, diagonal, orthonormal
from distimg.kernels.steering import steering
from distimg.simulate import Scene, simulate
from distimg.simulate.beams import parse_beam
from distimg.solvers.catalogue import as_sources
from distimg.solvers.refine import MAX_SOURCES


def scene_bounds(scene: Scene) -> list[Source]:
    """The scene's sources, with the least errors that any unbiased estimator can have.

    The unknowns are each source's flux and position, each antenna's noise power in each hand, and the
    interferers' signatures and powers in each matrix. The gains are known.
    """
    observation = simulate(scene)
    header, truth = observation.header, observation.truth
    if not 0 < len(truth.sources) <= MAX_SOURCES or any(
        s.major or any(s.spectral_terms) for s in truth.sources
    ):
        raise InputError(f"{header.name}: the bound needs 1 to {MAX_SOURCES} point sources with flat spectra")
    if scene.reference.count or scene.flagged or not scene.autocorrelations:
        raise InputError(f"{header.name}: the bound needs complete matrices, without reference antennas")
    for feature, present in _not_covered(scene).items():
        if present:
            raise InputError(f"{header.name}: the bound does not cover {feature}")
    lmn = header.centre.to_lmn([s.ra for s in truth.sources], [s.dec for s in truth.sources])
    flux, count = np.array([source.flux for source in truth.sources]), 3 * len(truth.sources)
    total = np.zeros((count, count))
    for polarisation in range(header.polarisations):
        information = np.zeros((count + len(header.antennas),) * 2)
        for integration, uvw in enumerate(header.uvw):
            gains = truth.gains[integration, polarisation][:, None]
            vectors = gains * steering(uvw[None], header.frequencies, lmn)[0]
            signatures = [
                gains * truth.signatures(integration, channel, polarisation)
                for channel in range(len(vectors))
            ]
            sky = (vectors * flux) @ adjoint(vectors)
            power = truth.noise[polarisation] + diagonal(sky).real
            inverse, _ = likelihood_weights(sky, power, _unit_columns(signatures), project=True)
            derivatives = fisher.source_derivatives(vectors, uvw[None], header.frequencies, lmn, flux)
            derivatives += fisher.noise_derivatives(sky)
            information += fisher.information(
                derivatives, inverse * np.sqrt(header.samples[integration])[:, None, None]
            )
        total += _without_nuisance(information, count)
    scale = np.diag(total) ** -0.5
    errors = scale * np.sqrt(np.diag(np.linalg.inv(total * np.outer(scale, scale))))
    return as_sources(Points.of(flux, lmn[:, 0], lmn[:, 1]), header.centre, errors.reshape(3, -1).T)


def _not_covered(scene: Scene) -> dict[str, bool]:
    return {
        # Their columns are not free, so to project them all out would overstate the least error.
        "smeared transmitters; set smearing = false": scene.smeared and bool(scene.interferers),
        "cross-hands; set hands = 2": scene.hands == 4,
        "polarised sources": any(any(source.polarisation) for source in scene.sources),
        "polarised transmitters": any(any(each.polarisation) for each in scene.interferers),
        "spectral lines": any(source.lines for source in scene.sources),
        "a primary beam": parse_beam(scene.primary_beam, scene.frequency) is not None,
        "a bandpass": scene.bandpass is not None,
        "gains on the noise": scene.gains.on_noise,
    }


def _unit_columns(signatures: list[Array]) -> Array:
    """(channel, antenna, interferer), with zero columns where there are fewer."""
    width = max(signature.shape[1] for signature in signatures)
    padded = np.array(
        [np.pad(signature, ((0, 0), (0, width - signature.shape[1]))) for signature in signatures]
    )
    return orthonormal(padded, np.ones(padded.shape[:2])) if width else padded


def _without_nuisance(information: Array, count: int) -> Array:
    shared = information[count:, :count]
    return information[:count, :count] - shared.T @ np.linalg.lstsq(information[count:, count:], shared)[0]
