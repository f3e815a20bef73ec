"""The options that choose data, with the same meaning and messages for every format."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from distimg.core.errors import InputError
from distimg.core.observation import FEEDS, Header, Loader, Observation, Selection, Visibilities
from distimg.core.options import ReadOptions, resolve_range, stokes_of
from distimg.core.text.units import format_angle
from distimg.equation.stokes import cross_hands_of, in_cross_hands
from distimg.io.frames import SAME_CENTRE, Field, spread

_CHOOSE = "choose one with --field"


def choose_pols(available: Collection[str], pol: str, cross_hands: bool, name: str) -> tuple[str, ...]:
    """The polarisations that --pol asks for, then both cross-hands if they are wanted and there."""
    listed = ", ".join(available)
    families = [own for feeds in FEEDS if (own := tuple(each for each in feeds if each in available))]
    if not families:
        raise InputError(f"{name}: only cross-hands ({listed}); imaging needs XX, YY, RR, LL or Stokes I")
    if (stokes := stokes_of(pol)) not in ("", "I"):
        return _for_stokes(stokes, families[0], available, name)
    if pol.upper() != "I":
        offered = [each for family in families for each in family]
        if pol.upper() not in offered:
            choices = ", ".join(dict.fromkeys(["I", *offered]))
            raise InputError(f"{name}: --pol {pol} is not one of {choices} or IQUV; the file has {listed}")
        return (pol.upper(),)
    parallel, cross = families[0], cross_hands_of(families[0])
    return (
        parallel + cross if cross_hands and len(parallel) == 2 and set(cross) <= set(available) else parallel
    )


def _for_stokes(
    stokes: str, parallel: tuple[str, ...], available: Collection[str], name: str
) -> tuple[str, ...]:
    """Both parallel hands, and both cross-hands if there are any, or if the parameters need them."""
    cross = cross_hands_of(parallel)
    needed = any(in_cross_hands(each, parallel) for each in stokes)
    if len(parallel) < 2 or (needed and not set(cross) <= set(available)):
        wanted = "both parallel hands" if len(parallel) < 2 else " and ".join(cross)
        raise InputError(f"{name}: --pol {stokes} needs {wanted}; the file has {', '.join(available)}")
    return parallel + cross if set(cross) <= set(available) else parallel


def choose_fields(fields: Mapping[int, str], wanted: str | None, name: str) -> list[int]:
    """The numbers of the fields that --field asks for, among those that have data."""
    if wanted is None:
        if len(set(fields.values())) > 1:
            raise InputError(f"{name}: there are {len(fields)} fields: {_listed(fields)}; {_CHOOSE}")
        return list(fields)
    words = [wanted] if _matches(fields, wanted) else [word.strip() for word in wanted.split(",")]
    for word in words:
        if not _matches(fields, word):
            raise InputError(f"{name}: --field {word} is not in the file. The fields are {_listed(fields)}")
    return sorted({number for word in words for number in _matches(fields, word)})


def _matches(fields: Mapping[int, str], word: str) -> list[int]:
    return (
        [number for number in fields if str(number) == word.strip()]
        or [number for number, label in fields.items() if label == word]
        or [number for number, label in fields.items() if label.lower() == word.lower()]
    )


def _listed(fields: Mapping[int, str]) -> str:
    listed = ", ".join(f"{number} ({label})" for number, label in list(fields.items())[:20])
    return listed + (", …" if len(fields) > 20 else "")


def check_one_direction(fields: Mapping[int, Field], name: str) -> None:
    """Refuse fields that cannot be imaged together."""
    if (apart := spread(list(fields.values()))) > SAME_CENTRE:
        listed = _listed({number: field.name for number, field in fields.items()})
        how = f"up to {format_angle(apart)} apart" if apart < math.inf else "both tracking and drifting"
        raise InputError(f"{name}: the fields {listed} are {how}; {_CHOOSE}, by its number")


def choose_windows(available: Sequence[int], wanted: str | None, name: str) -> list[int]:
    """The numbers of the spectral windows that --spw asks for, among those that have data."""
    if wanted is None:
        return list(available)
    words = [word.strip() for word in wanted.split(",")]
    for word in words:
        if not (word.isdecimal() and int(word) in available):
            listed = ", ".join(map(str, available))
            raise InputError(f"{name}: --spw {word} has no data; the spectral windows are {listed}")
    return sorted(set(map(int, words)))


def refuse_data_column(options: ReadOptions, name: str) -> None:
    """For the formats that hold one set of data."""
    if (options.data_column or "DATA").upper() != "DATA":
        raise InputError(
            f"{name}: there is no column {options.data_column}; only Measurement Sets have several"
        )


def refuse_station_options(options: ReadOptions, name: str) -> None:
    """For inputs among which is no LOFAR station file."""
    for key in ("station", "antenna_set", "subband", "rcu_mode", "caltable", "hba_dipoles"):
        if getattr(options, key) is not None:
            remedy = "; apply other calibration tables with DP3 or CASA first" if key == "caltable" else ""
            raise InputError(f"{name}: --{key.replace('_', '-')} applies only to LOFAR station files{remedy}")


def with_ranges(observation: Observation, options: ReadOptions) -> Observation:
    """Apply --epochs and --channels."""
    if options.epochs is None and options.channels is None:
        return observation
    header = observation.header
    return Selection(
        observation,
        resolve_range(options.epochs, len(header.times), "epochs", header.name),
        resolve_range(options.channels, len(header.frequencies), "channels", header.name),
    )


def with_pols(observation: Observation, pol: str, cross_hands: bool) -> Observation:
    """Apply --pol."""
    header = observation.header
    pols = choose_pols(header.pols, pol, cross_hands, header.name)
    return observation if pols == header.pols else _Hands(observation, pols)


@dataclass(frozen=True, eq=False)
class _Hands:
    whole: Observation
    pols: tuple[str, ...]

    @cached_property
    def header(self) -> Header:
        return replace(self.whole.header, pols=self.pols)

    def loader(self, integrations: slice, channels: slice) -> Loader:
        kept = [self.whole.header.pols.index(pol) for pol in self.pols]
        return partial(_take_polarisations, self.whole.loader(integrations, channels), kept)


def _take_polarisations(load: Loader, kept: list[int]) -> Visibilities:
    piece = load()
    data, weight, power = (array.take(kept, axis=2) for array in (piece.data, piece.weight, piece.power))
    # The counts are not kept per polarisation, so they are shared out over the entries without weight.
    fraction = int((weight == 0).sum()) / max(int((piece.weight == 0).sum()), 1)
    return Visibilities(data, weight, power, round(piece.invalid * fraction), round(piece.flagged * fraction))
