"""The matrices in which a transmitter is off, and its fit has taken a source instead.

Each matrix has its own signature, and the fit's track is proven by those in which it is strong.
"""

from collections.abc import Sequence

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import ratio, squared
from distimg.kernels.smeared.bursts import OVER_NOISE, over_noise
from distimg.kernels.smeared.identify import CHANNEL_FALSE_ALARM, held_power
from distimg.kernels.smeared.model import Transmitter
from distimg.kernels.smeared.remainder import Remainder
from distimg.kernels.smeared.roughness import steady_share
from distimg.kernels.smeared.scan import SlowSky
from distimg.kernels.smeared.steps import NOISE_FIT, converge
from distimg.kernels.steering import chance_overlap
from distimg.kernels.stillness import MOST

# A pause whose source is in the fit hides that from the others, so a second round finds more.
ROUNDS = 2
# A pause holds this many times less than the strongest matrix, as a faint transmitter strays by chance.
FAINTER = 16.0
# A fit that crosses sidelobes has less of its power along one signature, so no matrix can be unlike it.
STEADY = 0.75
# The other integrations predict one that keeps over this fraction of its noise in the fast part.
PREDICTED = 1e-3


def with_pauses(
    rest: Remainder, proven: Sequence[Transmitter], others: Sequence[Transmitter] = ()
) -> Remainder:
    """A fit of the `proven` ones, silent in their pauses, and the `others`. It is `rest` if none has any."""
    for _ in range(ROUNDS):
        if not np.any(off := [pauses(each, rest) for each in proven]):
            break
        rest = converge(rest.of([*map(Transmitter.silenced, proven, off), *others]))
        proven, others = rest.transmitters[: len(proven)], rest.transmitters[len(proven) :]
    return rest


def pauses(transmitter: Transmitter, rest: Remainder) -> Array:
    """(integration, channel, polarisation) where it is unlike itself, and is either noise or like the sky."""
    gain, itself = over_noise(transmitter, rest), steady_share(transmitter, rest.scan)
    chance, most = chance_overlap(CHANNEL_FALSE_ALARM, int(rest.scan.alive.sum())), gain.max(axis=0)
    # A source that is as strong as the transmitter holds so much of it by chance.
    odd = (itself < MOST) & (itself * np.sqrt(ratio(gain, most)) < chance) & (gain > 0)
    odd &= (itself * gain).sum(axis=0) > STEADY * gain.sum(axis=0)
    noise = gain < np.minimum(OVER_NOISE * NOISE_FIT, most / FAINTER)
    if not (loud := odd & ~noise & (gain > NOISE_FIT)).any():
        return odd & noise
    return odd & noise | loud & (_likeness(transmitter, rest, odd) > np.maximum(itself, chance))


def _likeness(transmitter: Transmitter, rest: Remainder, odd: Array) -> Array:
    """Of its visibilities to the sky that the other integrations predict, with the `odd` matrices' fits."""
    scan, own, slow = rest.scan, transmitter.visibilities(rest.scan), SlowSky(rest.scan, 0)
    values = rest.left + own * odd[..., None]
    sky = scan.with_model(values - ratio(slow.fast(values), slow.fast_fraction[:, :, None]))
    weight = (scan.weight * (slow.fast_fraction > PREDICTED))[:, :, None]
    sizes = held_power(transmitter, scan) * np.vecdot(squared(sky), weight)
    return ratio(np.vecdot(own * weight, sky).real, np.sqrt(sizes))
