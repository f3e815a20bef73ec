"""Antenna voltages as an observation: filter bank, delay tracking, correlator; see docs/voltages.md."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import LIGHT_SPEED, Direction, antenna_uvw, zenith
from distimg.core.layout import Layout, Location
from distimg.core.observation import Header, Loader, Visibilities
from distimg.core.options import Options
from distimg.core.text.quantities import Declination, Degrees, Hertz, RightAscension, Seconds, Time
from distimg.core.text.times import mjd_seconds
from distimg.io.layouts import read_layout
from distimg.io.samples import Samples, is_voltage_file
from distimg.kernels.filterbank import FilterBank, correlate

__all__ = ["VoltageOptions", "is_voltage_file", "open_voltages"]

_BLOCK_VALUES = 2**21
# Delays are exact at both ends of a block and linear between. Over a second that errs by 7e-10 of a baseline.
_BLOCK_SECONDS = 1.0
_MAX_CELLS = 20_000_000


class VoltageOptions(Options):
    """How voltages were recorded, and how to correlate them."""

    layout: Path | None = Field(None, description="antenna table, in the order of the voltages")
    longitude: Degrees | None = Field(None, ge=-360, le=360, description="site of an east-north-up layout")
    latitude: Degrees | None = Field(None, ge=-90, le=90, description="site of an east-north-up layout")
    sample_rate: Hertz | None = Field(None, ge=1, le=1e12, description="samples per second, such as 200MHz")
    frequency: Hertz | None = Field(
        None, ge=0, le=1e13, description="sky frequency at 0 Hz: a complex band's middle, a real band's edge"
    )
    inverted: bool = Field(False, description="sky frequency falls as sampled frequency rises")
    start: Time | None = Field(None, description="UTC of the first sample, such as 2024-03-01T18:00:00")
    fft_channels: int = Field(64, ge=1, le=65536, description="channels of the filter bank")
    taps: int = Field(8, ge=1, le=64, description="taps of the filter bank")
    integration: Seconds = Field(1.0, gt=0, le=1e5, description="time per covariance, such as 10ms")
    ra: RightAscension | None = Field(None, ge=-360, le=360, description="J2000 phase centre; the zenith")
    dec: Declination | None = Field(None, ge=-90, le=90, description="J2000 phase centre; the zenith")


@dataclass(frozen=True, eq=False)
class Correlator:
    """An `Observation` that correlates each piece when it is loaded."""

    header: Header
    samples: Samples
    bank: FilterBank
    rate: float  # samples per second
    start: float  # UTC MJD seconds of sample 0
    inverted: bool
    frames: int  # per integration
    margin: int  # samples left at both ends for the delays

    def loader(self, integrations: slice, channels: slice) -> Loader:
        first, span = integrations.start * self.frames * self.bank.step, self.bank.span
        stop = span(integrations.stop * self.frames) + 2 * self.margin
        light = replace(
            self, samples=self.samples.only(first, stop), header=self.header.cut(integrations, channels)
        )
        return partial(light._load, integrations, channels)

    def _load(self, integrations: slice, channels: slice) -> Visibilities:
        rows, columns = np.triu_indices(len(self.header.antennas), 1)
        data, power = [], []
        with np.errstate(all="ignore"):  # a bad sample spoils only its own antenna's row and column
            for integration in range(integrations.start, integrations.stop):
                matrices = self._integrate(integration, channels).astype(np.complex64)
                data.append(matrices[..., rows, columns])
                power.append(matrices.diagonal(axis1=-2, axis2=-1).real.copy())
        cross, auto = np.array(data), np.array(power)
        live = np.isfinite(auto) & (auto > 0)
        good = live[..., rows] & live[..., columns] & np.isfinite(cross)
        return Visibilities(
            np.where(good, cross, 0),
            good.astype(np.float32),
            np.where(live, auto, np.nan),
            int((~good).sum()),
        )

    def _integrate(self, integration: int, channels: slice) -> Array:
        """(channel, polarisation, antenna, antenna)."""
        inputs = self.samples.polarisations * len(self.header.antennas)
        block = max(int(min(_BLOCK_VALUES / inputs, _BLOCK_SECONDS * self.rate) / self.bank.step), 1)
        end = (integration + 1) * self.frames
        total = np.zeros((), complex)
        for frame in range(integration * self.frames, end, block):
            total = total + correlate(self._tracked(frame, min(block, end - frame), channels))
        return total / self.frames

    def _tracked(self, frame: int, count: int, channels: slice) -> Array:
        """Spectra (pol, antenna, frame, channel) in which a source at the phase centre has equal phases."""
        first, span = frame * self.bank.step + self.margin, self.bank.span(count)
        middles = first + self.bank.span(1) / 2 + self.bank.step * np.array([0, count - 1])
        ends = antenna_uvw(self.header.positions, self.start + middles / self.rate, self.header.centre)[
            ..., 2
        ]
        leads = np.linspace(ends[0], ends[1], count, axis=1) / LIGHT_SPEED  # (antenna, frame) seconds early
        # Whole samples are taken out before the filter bank, or long baselines would decorrelate.
        shifts = np.rint(leads.mean(axis=1) * self.rate).astype(int)
        raw = self.samples.read(first - self.margin, first + span + self.margin)
        aligned = np.stack(
            [raw[:, n, self.margin - shift :][:, :span] for n, shift in enumerate(shifts)], axis=1
        )
        spectra, sampled = self.bank.channelise(aligned), self.bank.centres
        # Our convention is the conjugate of a wave's spectrum; an inverted band is conjugate already.
        spectra, sampled = (
            (spectra[..., ::-1], -sampled[::-1]) if self.inverted else (spectra.conj(), sampled)
        )
        turns = leads[..., None] * self.header.frequencies - shifts[:, None, None] * sampled[channels]
        angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        return spectra[..., channels] * (np.cos(angles) + 1j * np.sin(angles))


def open_voltages(source: Any, options: VoltageOptions, layout: Layout | None = None) -> Correlator:
    """Voltages in a .npy file, a zarr store or an array. `layout` replaces the option of that name."""
    name = str(source) if isinstance(source, str | Path) else "voltages"
    if options.sample_rate is None or options.frequency is None or options.start is None:
        missing = [key for key in ("sample_rate", "frequency", "start") if getattr(options, key) is None]
        raise InputError(
            f"{name}: voltages need " + ", ".join(f"--{key.replace('_', '-')}" for key in missing)
        )
    for one, other in (("ra", "dec"), ("longitude", "latitude")):
        if (getattr(options, one) is None) != (getattr(options, other) is None):
            raise InputError(f"{name}: give both --{one} and --{other}, or neither")
    layout = layout or _layout(options, name)
    samples, rate, start = (
        Samples.open(source, len(layout.names)),
        options.sample_rate,
        mjd_seconds(options.start),
    )
    bank = FilterBank(options.fft_channels, options.taps, samples.real)
    frequencies = np.sort(options.frequency + (-rate if options.inverted else rate) * bank.centres)
    if frequencies[0] <= 0:
        raise InputError(
            f"{name}: the band reaches below 0 Hz; check --frequency, --sample-rate and --inverted"
        )
    radius = np.linalg.norm(layout.positions - layout.positions.mean(axis=0), axis=1).max()
    margin = int(radius / LIGHT_SPEED * rate) + 1
    frames, integrations = _integrations(
        samples, bank, 2 * margin, options.integration * rate, len(layout.names)
    )
    middles = margin + bank.span(frames) / 2 + frames * bank.step * np.arange(integrations)
    header = _header(samples, layout, options, frequencies, start + middles / rate, frames, rate / bank.step)
    return Correlator(header, samples, bank, rate, start, options.inverted, frames, margin)


def _layout(options: VoltageOptions, name: str) -> Layout:
    if options.layout is None:
        raise InputError(f"{name}: voltages need --layout, the table of their antennas")
    if options.longitude is None or options.latitude is None:
        return read_layout(options.layout)
    return read_layout(options.layout, Location(options.longitude, options.latitude))


def _integrations(
    samples: Samples, bank: FilterBank, spare: int, wanted: float, antennas: int
) -> tuple[int, int]:
    """Frames per integration, and integrations. A recording too short for one still gives one."""
    available = (samples.length - spare) // bank.step - bank.taps + 1
    if available < 1:
        raise InputError(
            f"{samples.name}: {samples.length} samples are too few; the filter bank and the delays need "
            f"{bank.span(1) + spare}. Lower --fft-channels"
        )
    frames = min(round(wanted / bank.step), available)
    if frames < 1:
        raise InputError(f"{samples.name}: --integration is shorter than one frame of {bank.step} samples")
    if available // frames * (bank.channels + 3 * antennas) > _MAX_CELLS:
        raise InputError(
            f"{samples.name}: {available // frames} integrations are too many; raise --integration"
        )
    return frames, available // frames


def _header(
    samples: Samples,
    layout: Layout,
    options: VoltageOptions,
    frequencies: Array,
    times: Array,
    frames: int,
    width: float,
) -> Header:
    if options.ra is None or options.dec is None:
        centre = zenith(layout.positions.mean(axis=0), times.mean())
    else:
        centre = Direction(float(np.radians(options.ra % 360)), float(np.radians(options.dec)))
    return Header(
        name=samples.name,
        frequencies=frequencies,
        widths=np.full(len(frequencies), width),
        times=times,
        durations=np.full(len(times), frames / width),
        samples=np.full((len(times), len(frequencies)), float(frames)),
        pols=("XX", "YY")[: samples.polarisations],
        antennas=layout.names,
        numbers=tuple(range(len(layout.names))),
        positions=layout.positions,
        uvw=antenna_uvw(layout.positions, times, centre),
        centre=centre,
        telescope=layout.telescope,
        unit="arbitrary",
        all_sky=options.ra is None,
    )
