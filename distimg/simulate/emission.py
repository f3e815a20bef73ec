"""What a transmitter sends: when, at which frequencies, and in which polarisation."""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.observation import Header
from distimg.core.options import resolve_range
from distimg.simulate.smearing import square_root
from distimg.simulate.tables import Interferer


@dataclass(frozen=True, eq=False)
class Emission:
    """Powers are factors on the transmitter's `inr`."""

    table: Interferer
    power: Array  # (epoch,) 0 while it is off
    fill: Array  # (channel,) 1 in the channel that it fills most
    lags: Array  # (epoch,) where a pulse lies in its period, from 0 (first) to 1 (last)
    jones: Array  # (feed, signal): one signal if it is fully polarised, or else two

    @classmethod
    def of(cls, table: Interferer, header: Header, generator: np.random.Generator, where: str) -> "Emission":
        integrations = len(header.times)
        power = np.zeros(integrations)
        allowed = np.arange(integrations)[_selected(table.epochs, integrations, "epochs", where)]
        power[generator.permutation(allowed)[: round(table.duty * len(allowed))]] = 1
        power *= 1 + table.flicker * generator.uniform(-1, 1, integrations)
        q, u, v = table.polarisation
        jones = square_root(np.array([[1 + q, u + 1j * v], [u - 1j * v, 1 - q]]))
        return cls(table, power, _fill(table, header, where), generator.random(integrations), jones)

    def intervals(self, integration: int) -> Array:
        """(pulse, 2) starts and ends, in integrations from the middle."""
        pulse, count = self.table.pulse, self.table.pulses
        starts = np.arange(count) + self.lags[integration] * (1 - pulse)
        return (starts[:, None] + [0, pulse]) / count - 0.5

    def occupied(self, header: Header, channel: int) -> tuple[float, float]:
        """The middle and the half width of the part of a channel that it fills."""
        middle, half = header.frequencies[channel], header.widths[channel] / 2
        if self.table.carrier is not None:
            return self.table.carrier, 0.0
        if self.table.band is None:
            return middle, half
        low, high = np.clip(self.table.band, middle - half, middle + half)
        return (low + high) / 2, (high - low) / 2


def _selected(text: str | None, length: int, key: str, where: str) -> slice:
    """As `resolve_range`, whose message would name a flag that `simulate` does not have."""
    try:
        return resolve_range(text, length, key, where)
    except InputError:
        raise InputError(f"{where}: {key} = {text!r} selects nothing; there are {length} {key}") from None


def _fill(table: Interferer, header: Header, where: str) -> Array:
    edges = np.r_[header.frequencies - header.widths / 2, header.frequencies[-1] + header.widths[-1] / 2]
    if table.carrier is not None:
        filled = np.diff((edges > table.carrier).astype(float))
    elif table.band is not None:
        filled = np.diff(np.clip(edges, *table.band))
    else:
        filled = np.ones(len(header.frequencies))
    chosen = _selected(table.channels, len(filled), "channels", where)
    if not filled[chosen].any():
        raise InputError(
            f"{where}: it sends nothing in its channels, "
            f"from {edges[chosen.start] / 1e6:.9g} to {edges[chosen.stop] / 1e6:.9g} MHz"
        )
    fill = np.zeros(len(filled))
    fill[chosen] = filled[chosen] / filled[chosen].max()
    return fill
