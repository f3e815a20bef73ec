"""A transmitter's power changes within an integration as it crosses sidelobes, and across a channel.

To first order that adds i · tilt · ∂S/∂turns to its smearing S. A change of a few per cent matters once the
transmitter is a hundred times the noise of a visibility.
"""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import baseline_product, ratio, squared
from distimg.kernels.projection import project_out
from distimg.kernels.smeared.model import Transmitter, slopes_of
from distimg.kernels.smeared.remainder import Remainder

# That of a power which rises from nothing at one end. The data must move a tilt from 0 against a third of it.
STEEPEST = 1 / np.pi
# Tilts are tried if each takes so many times the χ² that it would of noise.
TELLING = 4.0


@np.errstate(over="ignore", invalid="ignore")
def tilted(rest: Remainder) -> list[Transmitter] | None:
    """The transmitters with the tilts that fit best once the signatures follow; None if none show."""
    scan, transmitters = rest.scan, rest.transmitters
    shape, baselines = (*scan.values.shape[:3], len(transmitters), 2), scan.values.shape[3]
    turns = np.stack([each.turns(scan) for each in transmitters], axis=2)
    signatures = np.stack([each.signatures for each in transmitters], axis=3).astype(scan.values.dtype)
    terms = 1j * baseline_product(signatures)[..., None, :] * slopes_of(turns)[:, :, None]
    terms, weight = terms.reshape(*shape[:3], -1, baselines), scan.weight[:, :, None, None]
    left = rest.slow.without_sky(rest.left, rest.modes)
    pull, sizes = np.vecdot(terms, left[..., None, :] * weight).real, np.vecdot(squared(terms), weight)
    if not any(each.tilts is not None for each in transmitters) and (
        ratio(pull**2, sizes).sum() < TELLING * np.count_nonzero(sizes) * rest.unexplained / 2
    ):
        return None

    def distinct(values: Array) -> Array:
        """The part that no change of the signatures could give."""
        columns, shared = signatures.reshape(-1, *signatures.shape[3:]), turns.reshape(-1, *turns.shape[2:])
        flat = values.reshape(-1, baselines), scan.weight.reshape(-1, baselines)
        return project_out(*flat, columns, shared).reshape(values.shape)

    terms = np.stack([distinct(term) for term in np.moveaxis(terms, 3, 0)], axis=3)
    before = np.stack(
        [np.zeros((*shape[:3], 2)) if t.tilts is None else t.tilts for t in transmitters], axis=3
    )
    prior, before = rest.unexplained / 2 / (STEEPEST / 3) ** 2, before.reshape(*shape[:3], -1)
    normal = ((terms * weight).conj() @ terms.swapaxes(3, 4)).real + prior * np.eye(terms.shape[3])
    pull = np.vecdot(terms, left[..., None, :] * weight).real - prior * before
    if not (np.isfinite(normal).all() and np.isfinite(pull).all()):  # the fit has diverged
        return None
    tilts = (
        (before + np.linalg.solve(normal, pull[..., None])[..., 0]).clip(-STEEPEST, STEEPEST).reshape(shape)
    )
    return [replace(each, tilts=tilts[..., n, :]) for n, each in enumerate(transmitters)]
