"""Choose the image grid, and check the options against the observation."""

from dataclasses import replace
from math import ceil, floor, log2, log10

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import EARTH_RATE, LIGHT_SPEED, Direction, zenith
from distimg.core.grid import Grid
from distimg.core.observation import Header, Observation
from distimg.core.options import ImageOptions, parse_centre, parse_scales
from distimg.core.text.units import ARCSEC, format_angle, parse_angle
from distimg.core.text.uvrange import UvRange
from distimg.equation.blocks import Band
from distimg.equation.filters import choose_filter
from distimg.equation.filters.scans import FEWEST_ANTENNAS, SLOW_CYCLES
from distimg.equation.setup import SMALL_IMAGE, SMALL_VISIBILITIES, Field, Setup
from distimg.equation.tiling import even_parts
from distimg.io.rephase import rephased
from distimg.kernels.fringes import POLAR_CAP, holds_polar_cap
from distimg.kernels.gridding import sag
from distimg.kernels.matrices import baseline_vectors
from distimg.kernels.smeared.scan import sky_cycles

# The methods that weight the data in their own way, so that their images have no fixed beam or thermal noise.
BEAMFORMERS = ("mvdr", "aar")
PIXELS_PER_FRINGE = 4
SMALLEST, LARGEST = 256, 2048
# Near the horizon a pixel spans a wider angle.
SMALLEST_ALL_SKY = 384
MAX_W_PLANES = 20_000
# In fringes of the longest baseline. Over less, the PSF falls by under 1%: no beam or noise can be measured.
NARROWEST_FIELD = 0.05
# In wavelengths over the diameter, this far from the pointing takes in a dish's first sidelobe.
BEAM_WIDTHS = 2.0
FIRST_NULL = 1.22
# An image that spans under this fraction of the main lobe, as in VLBI, gains no source by growing a little.
LEAST_OF_BEAM = 0.1
SIZE_STEP = 64
USUAL_DIAMETER = 25.0  # metres, for a file that does not say
# A filtered copy needs no sky model if scans have so many integrations, and the ground's fringes make so
# many turns in one on half of the baselines. With less, much of the RFI is as slow as the sky.
FEWEST_IN_SCAN, GROUND_TURNS = 8, 1.0
# Gains do not hold over a gap of so many seconds, if that is also so many of the usual steps in time.
LONG_GAP, GAP_STEPS = 3600.0, 10
WHOLE_SKY = 2.0  # no two directions are further apart


def _wants_all_sky(header: Header, options: ImageOptions) -> bool:
    return options.all_sky or (header.all_sky and options.scale is None)


def _baseline_range(header: Header) -> tuple[float, float]:
    """In wavelengths at the top frequency: the 2nd percentile of the lengths, and the longest projected."""
    uvw = header.uvw[:: 1 + len(header.uvw) // 16]
    baselines = baseline_vectors(uvw) * header.frequencies[-1] / LIGHT_SPEED
    lengths = np.linalg.norm(baselines, axis=-1).max(axis=0)
    if not (lengths > 0).any():
        raise InputError(f"{header.name}: every baseline has zero length (the UVW coordinates are all zero)")
    longest = np.hypot(baselines[..., 0], baselines[..., 1]).max()
    return float(np.quantile(lengths[lengths > 0], 0.02)), float(longest)


def _rounded(scale: float) -> float:
    """Two digits in arcseconds."""
    unit = 10.0 ** (floor(log10(scale / ARCSEC)) - 1) * ARCSEC
    return floor(scale / unit) * unit


def choose_grid(header: Header, options: ImageOptions) -> Grid:
    """By default, pixels that sample the finest fringe well, over a field that holds the coarsest."""
    shortest, longest = _baseline_range(header)
    scale = parse_angle(options.scale) if options.scale else _rounded(1 / max(PIXELS_PER_FRINGE * longest, 1))

    def size_for(field: float) -> int:
        return int(np.clip(2 ** ceil(log2(field / scale)), SMALLEST, LARGEST))

    if _wants_all_sky(header, options):
        size = options.size or (2 * ceil(1 / scale) if options.scale else max(size_for(2), SMALLEST_ALL_SKY))
        return Grid(size, 2 / size, all_sky=True)
    size = options.size or size_for(min(1 / shortest, 2))
    return Grid(size, scale if options.scale else min(scale, 2 / size))


def size_of_beam(header: Header, grid: Grid) -> int:
    """The pixels that hold the primary beam's main lobe, within the default limits and no fewer than now."""
    wanted = 2 * field_of(header, None).radius * FIRST_NULL / BEAM_WIDTHS / grid.scale
    if grid.all_sky or LEAST_OF_BEAM * wanted > LARGEST:
        return grid.size
    return max(min(SIZE_STEP * ceil(wanted / SIZE_STEP), LARGEST, floor(2 / grid.scale)), grid.size)


def grid_warnings(header: Header, grid: Grid) -> list[str]:
    """Refuses a grid that cannot be computed, and warns of one that is too coarse."""
    longest = _baseline_range(header)[1]
    planes = 4 * sag(grid) * np.ptp(header.uvw[..., 2], axis=1).max() * header.frequencies[-1] / LIGHT_SPEED
    if planes > MAX_W_PLANES:
        raise InputError(
            f"{header.name}: a field of {format_angle(grid.size * grid.scale)} needs {planes:,.0f} w planes "
            f"with these baselines, and the limit is {MAX_W_PLANES:,}. Lower --size or --scale"
        )
    if longest > 1 and grid.size * grid.scale * longest < NARROWEST_FIELD:
        raise InputError(
            f"{header.name}: a field of {format_angle(grid.size * grid.scale)} is a speck in a beam of about "
            f"{format_angle(1 / longest)}. Use a --scale near "
            f"{format_angle(1 / (PIXELS_PER_FRINGE * longest))}"
        )
    if grid.scale * longest > 0.5:
        return [
            f"Pixels of {format_angle(grid.scale)} are too coarse for the longest baseline, so sources "
            f"between pixels look too faint. Use {format_angle(1 / (3 * longest))} or less."
        ]
    return []


def check_options(header: Header, grid: Grid, options: ImageOptions) -> None:
    """Refuse options that the method or the image cannot honour."""
    only_clean = {
        "scales": options.scales not in ("auto", "none"),
        "spectral-terms": options.spectral_terms not in ("auto", 1),
    }
    only_clean |= {"auto-mask": options.auto_mask is not None, "join-channels": options.join_channels}
    refused = [name for name, given in only_clean.items() if given and options.method != "clean"]
    refused += ["taper"] * bool(options.taper and options.method not in ("clean", "dirty"))
    refused += [f"pol {options.stokes}"] * (options.polarised and options.method in BEAMFORMERS)
    for name in refused:
        raise InputError(f"{header.name}: --{name} does not apply to --method {options.method}")
    if options.join_channels and options.channels_out == 1:
        raise InputError(
            f"{header.name}: --join-channels needs --channels-out; one plane is the whole band anyway"
        )
    channels = len(header.frequencies) // (1 if options.join_channels else options.channels_out)
    if options.spectral_terms != "auto" and options.spectral_terms > channels > 0:
        raise InputError(
            f"{header.name}: --spectral-terms {options.spectral_terms} exceeds a plane's {channels} channels"
        )
    if (widest := max(parse_scales(options.scales) or [0])) > grid.size * grid.scale / 3:
        raise InputError(
            f"{header.name}: --scales {format_angle(widest)} is over a third of the image's "
            f"{format_angle(grid.size * grid.scale)}. Raise --size"
        )


def centred(observation: Observation, options: ImageOptions) -> Observation:
    """The observation phased to --centre, or to the zenith of its middle if the whole sky is wanted."""
    header = observation.header
    if options.centre:
        centre = Direction(*parse_centre(options.centre), header.centre.frame)
        if _wants_all_sky(header, options) or centre.separation(header.centre) > np.pi / 2:
            cause = (
                "needs --scale, and no --all-sky"
                if _wants_all_sky(header, options)
                else "is over 90° from the phase centre"
            )
            raise InputError(f"{header.name}: --centre {options.centre} {cause}")
        return rephased(observation, centre)
    if not _wants_all_sky(header, options):
        return observation
    overhead = zenith(header.positions.mean(axis=0), (header.times[0] + header.times[-1]) / 2)
    return (
        observation if overhead.separation(header.centre) < 60 * ARCSEC else rephased(observation, overhead)
    )


def make_bands(header: Header, grid: Grid, options: ImageOptions) -> list[Band]:
    """The channels of each output plane, with what the tasks need to know of the options."""
    channels, count = len(header.frequencies), options.channels_out
    if count > channels:
        raise InputError(
            f"{header.name}: --channels-out {count} is more than the {channels} channels selected"
        )
    parts = even_parts(slice(0, channels), count)
    return [Band(part, make_setup(header.cut(slice(None), part), grid, options)) for part in parts]


def field_of(header: Header, grid: Grid | None) -> Field:
    """Where the sky is, for an image or, with no grid, for a filtered copy."""
    field = _field(header, grid)
    cycles = cycles_per_step(header, 1)
    # Baselines and integrations differ a little from scan to scan.
    sampled = 0.9 * SLOW_CYCLES / cycles if cycles > 0 else np.inf
    return replace(field, turning=turns_enough(header, field), sampled=sampled)


def cycles_per_step(header: Header, radius: float, steps: Array | None = None) -> float:
    """The most cycles that sky within `radius` makes on the median baseline, in the median of `steps`.

    By default, those are the steps of time within scans.
    """
    steps = np.diff(header.times)[np.diff(header.scans) == 0] if steps is None else steps
    rates = sky_cycles(header.uvw[len(header.uvw) // 2], header.frequencies[-1], radius)
    return float(np.median(rates) * np.median(steps)) if steps.size and rates.size else 0.0


def _field(header: Header, grid: Grid | None) -> Field:
    image = None if grid is None else float(np.arcsin(min(grid.size * grid.scale / np.sqrt(2), 1)))
    if header.all_sky:
        return Field(WHOLE_SKY, image, all_sky=True)
    spacings = np.linalg.norm(baseline_vectors(header.positions), axis=1)
    # Dishes cannot overlap, so close antennas are small.
    diameter = header.diameter or spacings[spacings > 0].min(initial=USUAL_DIAMETER)
    beam = BEAM_WIDTHS * LIGHT_SPEED / header.frequencies[0] / diameter
    beam += header.centre.separation(header.pointing or header.centre)
    return Field(min(max(float(beam), image or 0), WHOLE_SKY), image)


def turns_enough(header: Header, field: Field) -> bool:
    """See `Field.turning`."""
    capped = holds_polar_cap(np.pi / 2 - abs(header.centre.dec), field.radius)
    gap = np.sin(POLAR_CAP) if capped else _from_pole(header, field)
    return bool(EARTH_RATE * np.ptp(header.times) * _baseline_range(header)[1] * gap > 1)


def scan_length(header: Header) -> int:
    """The integrations in the scan of a typical integration."""
    scans = header.scans
    return int(np.median(np.bincount(scans)[scans]))


def scans_suffice(header: Header, field: Field) -> bool:
    """Whether the sky is slow within a typical scan, and the ground is not."""
    length = scan_length(header)
    if length < FEWEST_IN_SCAN or len(header.antennas) < FEWEST_ANTENNAS:
        return False
    sky, ground = (cycles_per_step(header, r) for r in (field.radius, _from_pole(header, field)))
    return bool(sky < SLOW_CYCLES and ground * length > GROUND_TURNS)


def _from_pole(header: Header, field: Field) -> float:
    return float(np.sin(max(np.pi / 2 - abs(header.centre.dec) - field.radius, 0)))


def make_setup(header: Header, grid: Grid, options: ImageOptions) -> Setup:
    """What the tasks need to know of one band, whose header is given."""
    references = _references(header, options)
    chosen = choose_filter(options.filter, None if options.rank == "auto" else int(options.rank))
    antennas = int((~references).sum())
    if antennas < 2:
        raise InputError(f"{header.name}: fewer than two antennas are left to image with")
    if (
        chosen
        and chosen.rank
        and chosen.rank > (most := chosen.highest_rank(antennas, int(references.sum())))
    ):
        have = f"{most} reference" if chosen.uses_references else antennas
        raise InputError(
            f"{header.name}: --rank {chosen.rank} is too high; {have} antennas can null at most {most}"
        )
    apart = chosen is not None or options.selfcal != "none" or options.method in BEAMFORMERS
    return Setup(
        grid,
        header.centre,
        field_of(header, grid),
        len(header.frequencies),
        header.pols[: header.polarisations]
        if apart or options.polarised or header.polarisations == 1
        else ("I",),
        chosen,
        references,
        powers=apart or options.method == "aml" or options.refine == "likelihood",
        small=header.samples.size * header.baselines <= SMALL_VISIBILITIES and grid.size <= SMALL_IMAGE,
        robust=_robust(options.weight),
        stretches=_stretches(header.times),
        taper=parse_angle(options.taper) if options.taper else 0.0,
        uv_range=UvRange.parse(options.uv_range) if options.uv_range else None,
    )


def _stretches(times: Array) -> tuple[int, ...]:
    steps = np.diff(times)
    gaps = steps > max(LONG_GAP, GAP_STEPS * np.median(steps)) if len(steps) else steps
    return 0, *(np.flatnonzero(gaps) + 1).tolist()


def _robust(weight: str) -> float | None:
    if weight == "natural":
        return None
    return -np.inf if weight == "uniform" else float(weight.partition(":")[2])


def _references(header: Header, options: ImageOptions) -> Array:
    chosen = np.zeros(len(header.antennas), bool)
    if options.filter == "reference" and not options.reference_antennas:
        raise InputError(f"{header.name}: --filter reference needs --reference-antennas")
    labels = {str(number): n for n, number in enumerate(header.numbers)}
    labels |= {name: n for n, name in enumerate(header.antennas)}
    for label in filter(None, map(str.strip, (options.reference_antennas or "").split(","))):
        if label not in labels:
            known = ", ".join(header.antennas[:6]) + (", …" if len(header.antennas) > 6 else "")
            raise InputError(f"{header.name}: no antenna '{label}' has data; there are {known}")
        chosen[labels[label]] = True
    return chosen
