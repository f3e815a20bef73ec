"""Several files or spectral windows as one observation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import antenna_uvw
from distimg.core.observation import (
    CROSS_HANDS,
    FEEDS,
    PARALLEL_HANDS,
    Header,
    Loader,
    Observation,
    Visibilities,
)
from distimg.core.text.units import format_angle
from distimg.io.antennas import with_common_names
from distimg.io.frames import SAME_CENTRE
from distimg.io.matrices import baseline_index, mirrored, precision
from distimg.io.rephase import rephased
from distimg.io.rows.integrations import SAME_FRACTION, SAME_SECONDS
from distimg.io.rows.layout import closure_warnings
from distimg.io.validity import smallest_diameter

# Doppler tracking changes a channel's width by far less than this fraction.
SAME_WIDTH = 0.01
# Channels are one if their centres differ by less than this fraction of the narrowest.
SAME_CHANNEL = 1e-3
# Inputs contradict each other if their coordinates differ by more than this fraction of the array's size.
CONTRADICTION = 0.01


@dataclass(frozen=True, eq=False)
class Place:
    """Where each integration, channel, polarisation and antenna of a part lies in the whole."""

    integrations: Array
    channels: Array
    pols: Array
    antennas: Array


@dataclass(frozen=True, eq=False)
class Joined:
    """The union of some observations. Entries that several of them hold are averaged by weight."""

    header: Header
    parts: Sequence[Observation]
    places: Sequence[Place]
    dtype: np.dtype

    def loader(self, integrations: slice, channels: slice) -> Loader:
        pieces = [
            (part.loader(*found[:2]), found[2])
            for part, place in zip(self.parts, self.places, strict=True)
            if (found := overlap(place, integrations, channels))
        ]
        shape = (integrations.stop - integrations.start, channels.stop - channels.start)
        return partial(_load, pieces, shape, self.header.pols, len(self.header.antennas), self.dtype)


def overlap(place: Place, integrations: slice, channels: slice) -> tuple[slice, slice, Place] | None:
    """A part's own integrations and channels within a piece of the whole, and their place in that piece."""
    long = slice(*map(int, np.searchsorted(place.integrations, [integrations.start, integrations.stop])))
    wide = slice(*map(int, np.searchsorted(place.channels, [channels.start, channels.stop])))
    if long.start == long.stop or wide.start == wide.stop:
        return None
    inside = place.integrations[long] - integrations.start, place.channels[wide] - channels.start
    return long, wide, Place(*inside, place.pols, place.antennas)


def join(parts: Sequence[Observation], measured: Sequence[Array | None]) -> Joined:
    """Join observations of one field. `measured` (integration, antenna) marks each one's uvw to trust."""
    first = parts[0].header
    for part in parts:
        if (apart := first.centre.separation(part.header.centre)) > SAME_CENTRE:
            raise InputError(
                f"{part.header.name}: its phase centre is {format_angle(apart)} from that of {first.name}; "
                "different fields cannot be imaged together"
            )
    dtype = np.result_type(*map(precision, parts))
    parts = [rephased(part, first.centre) for part in parts]
    headers, moves = with_common_names([part.header for part in parts])
    (times, integrations), (frequencies, channels) = common_axes(headers)
    pols, index = _pols(headers), {name: k for k, name in enumerate(_names(headers))}
    places = [
        Place(long, wide, np.array([*map(pols.index, h.pols)]), np.array([index[a] for a in h.antennas]))
        for h, long, wide in zip(headers, integrations, channels, strict=True)
    ]
    header = _header(headers, places, measured, times, frequencies)
    notes = (*header.warnings, *moves, *_mismatches(header, headers, places))
    return Joined(replace(header, warnings=notes), parts, places, dtype)


def _mismatches(whole: Header, headers: Sequence[Header], places: Sequence[Place]) -> list[str]:
    """Warnings of what is taken for the same by its centre alone."""
    notes = []
    if len(frames := dict.fromkeys(header.frequency_frame for header in headers)) > 1:
        notes.append(f"the frequencies are in the frames {' and '.join(frames)}, and are joined unconverted")
    widths = (h.widths / whole.widths[place.channels] for h, place in zip(headers, places, strict=True))
    if not all(np.allclose(ratios, 1, rtol=SAME_WIDTH) for ratios in widths):
        notes.append("channels of different widths share a centre, and are joined; --spw chooses a window")
    return notes


def common_axes(headers: Sequence[Header]) -> list[tuple[Array, list[Array]]]:
    """The distinct times and the distinct frequencies, each with the places of every header's own."""
    seconds = min(SAME_FRACTION * min(header.durations.min() for header in headers), SAME_SECONDS)
    hertz = SAME_CHANNEL * min(header.widths.min() for header in headers)
    return [_union([h.times for h in headers], seconds), _union([h.frequencies for h in headers], hertz)]


def _union(axes: Sequence[Array], near: float) -> tuple[Array, list[Array]]:
    """The distinct values of ascending axes, and where each axis lies among them."""
    near = min(near, *(np.diff(axis).min(initial=np.inf) / (len(axes) + 1) for axis in axes))
    values = np.unique(np.concatenate(axes))
    values = values[np.diff(values, prepend=-np.inf) > near]
    return values, [np.searchsorted(values, axis, "right") - 1 for axis in axes]


def _names(headers: Sequence[Header]) -> tuple[str, ...]:
    numbers = {n: k for h in reversed(headers) for n, k in zip(h.antennas, h.numbers, strict=True)}
    return tuple(sorted(dict.fromkeys(n for h in headers for n in h.antennas), key=numbers.__getitem__))


def _pols(headers: Sequence[Header]) -> tuple[str, ...]:
    for header in headers:
        if not any(header.pols[0] in feeds and headers[0].pols[0] in feeds for feeds in FEEDS):
            raise InputError(
                f"{header.name}: its polarisations ({', '.join(header.pols)}) do not match those of "
                f"{headers[0].name} ({', '.join(headers[0].pols)})"
            )
    return tuple(pol for pol in PARALLEL_HANDS + CROSS_HANDS if any(pol in h.pols for h in headers))


def _header(
    headers: Sequence[Header],
    places: Sequence[Place],
    measured: Sequence[Array | None],
    times: Array,
    frequencies: Array,
) -> Header:
    first, antennas, pols = headers[0], _names(headers), _pols(headers)
    durations, widths = np.empty(len(times)), np.empty(len(frequencies))
    positions, numbers = np.empty((len(antennas), 3)), np.empty(len(antennas), int)
    samples = np.zeros((len(times), len(frequencies)))
    for header, place in reversed(list(zip(headers, places, strict=True))):
        durations[place.integrations], widths[place.channels] = header.durations, header.widths
        positions[place.antennas], numbers[place.antennas] = header.positions, header.numbers
        samples[np.ix_(place.integrations, place.channels)] = header.samples
    uvw, error = _coordinates(headers, places, measured, antenna_uvw(positions, times, first.centre))
    notes = [note for header in headers for note in header.warnings] + list(closure_warnings(uvw, error))
    if len({header.polarisations for header in headers}) > 1:
        notes.append("some channels or integrations have only one polarisation; name it in --pol to use them")
    if len({header.unit for header in headers}) > 1:
        notes.append("only some of the inputs are calibrated in Jy")
    files = list(dict.fromkeys(header.name for header in headers))
    return Header(
        name=files[0] if len(files) == 1 else f"{files[0]} and {len(files) - 1} more",
        frequencies=frequencies,
        widths=widths,
        times=times,
        durations=durations,
        samples=np.where(samples > 0, samples, np.outer(durations, widths)),
        pols=pols,
        antennas=antennas,
        numbers=tuple(map(int, numbers if len(set(numbers)) == len(numbers) else range(len(numbers)))),
        positions=positions,
        uvw=uvw,
        centre=first.centre,
        telescope=first.telescope,
        field=first.field,
        unit="Jy" if all(header.unit == "Jy" for header in headers) else "arbitrary",
        all_sky=all(header.all_sky for header in headers),
        warnings=tuple(dict.fromkeys(notes)),
        diameter=smallest_diameter([header.diameter for header in headers]),
        frequency_frame=first.frequency_frame,
        clipped=any(header.clipped for header in headers),
        feed_angles=tuple(sorted({angle for header in headers for angle in header.feed_angles})),
    )


def _coordinates(
    headers: Sequence[Header], places: Sequence[Place], measured: Sequence[Array | None], uvw: Array
) -> tuple[Array, float]:
    """Overwrite a guess with the parts' coordinates, shifted to one origin. Also give their disagreement."""
    known, error = np.zeros(uvw.shape[:2], bool), 0.0
    for header, place, trusted in zip(headers, places, measured, strict=True):
        at = np.ix_(place.integrations, place.antennas)
        trusted = np.ones(header.uvw.shape[:2], bool) if trusted is None else trusted
        shared = (known[at] & trusted)[..., None]
        offsets = (uvw[at] - header.uvw) * shared
        origin = offsets.sum(axis=1, keepdims=True) / np.maximum(shared.sum(axis=1, keepdims=True), 1)
        difference = float(np.abs(offsets - origin * shared).max())
        if difference > CONTRADICTION * np.ptp(header.uvw, axis=1).max():
            raise InputError(
                f"{header.name}: its UVW contradict those of {headers[0].name} at the same times"
            )
        error = max(error, difference)
        uvw[at] = np.where(known[at][..., None], uvw[at], header.uvw + origin)
        known[at] |= trusted
    return uvw, error


def baselines_of(place: Place, antennas: int) -> tuple[Array, Array]:
    """The baseline of the whole that each baseline of a part is, and whether its antennas are exchanged."""
    first, second = (place.antennas[side] for side in np.triu_indices(len(place.antennas), 1))
    return baseline_index(first, second, antennas), first > second


def exchanged(values: Array, reverse: Array, pols: Sequence[str]) -> Array:
    """Values (integration, channel, pol, baseline) with the antennas of some baselines exchanged."""
    return np.where(reverse, values[:, :, mirrored(pols)].conj(), values) if reverse.any() else values


def _load(
    pieces: list[tuple[Loader, Place]],
    shape: tuple[int, int],
    pols: tuple[str, ...],
    count: int,
    dtype: np.dtype,
) -> Visibilities:
    data = np.zeros((*shape, len(pols), count * (count - 1) // 2), dtype)
    weight = np.zeros(data.shape, np.float32)
    power = np.full((*shape, len(pols), count), np.nan, data.real.dtype)
    invalid = flagged = 0
    for load, place in pieces:
        piece, (baselines, reverse) = load(), baselines_of(place, count)
        own = [pols[k] for k in place.pols]
        values, weights = exchanged(piece.data, reverse, own), exchanged(piece.weight, reverse, own)
        at = _index(place.integrations, place.channels, place.pols, baselines)
        if (before := weight[at]).any():
            total = before + weights
            values = (data[at] * before + values * weights) / np.where(total > 0, total, 1)
            weights = total
        data[at], weight[at] = values, weights
        at = _index(place.integrations, place.channels, place.pols, place.antennas)
        power[at] = np.where(np.isnan(power[at]), piece.power, power[at])
        invalid, flagged = invalid + piece.invalid, flagged + piece.flagged
    return Visibilities(data, weight, power, invalid, flagged)


def _index(*axes: Array) -> tuple[slice | Array, ...]:
    """An outer index; slices, which are much faster, if every axis is a plain range."""
    if all((np.diff(axis) == 1).all() for axis in axes):
        return tuple(slice(axis[0], axis[-1] + 1) for axis in axes)
    return np.ix_(*axes)
