"""Opening the inputs and the destination of simulate, ingest and filter."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distimg.core.errors import InputError
from distimg.core.observation import Observation
from distimg.core.options import Options, ReadOptions
from distimg.io.cube.store import is_url, is_zarr, write_cube
from distimg.io.inputs import open_observation
from distimg.io.ms import write_ms
from distimg.io.ms.storage import stored_in
from distimg.io.pieces import Review
from distimg.io.selection import with_pols, with_ranges
from distimg.io.voltages import VoltageOptions, is_voltage_file, open_voltages
from distimg.pipeline.imaging.run import files_read
from distimg.pipeline.output.staging import check_dataset, holding_dataset


@dataclass(frozen=True)
class Destination:
    """A place for a Measurement Set or a cube, which was found to be safe."""

    place: str
    overwrite: bool
    found: tuple[int, int] | None = None  # what was there when it was checked

    @classmethod
    def checked(
        cls, output: str | Path, overwrite: bool, inputs: Sequence[Any], *groups: Options
    ) -> "Destination":
        """Refuse an output that would cost an input, a file that the options name, or finished work."""
        destination = cls(_plain(output), overwrite, _identity(_plain(output)))
        read = [_plain(name) for name in inputs if isinstance(name, str | Path)]
        if not destination.place.lower().endswith((".ms", ".zarr")):
            raise InputError(f"{output}: the output's name must end in .ms or .zarr")
        if is_url(destination.place):
            destination._check_url(read)
        else:
            named = [path for options in groups for path in files_read((), options)]
            behind = [place for name in read if not is_url(name) for place in sorted(stored_in(Path(name)))]
            check_dataset(Path(destination.place), overwrite=overwrite, inputs=[*read, *named, *behind])
        return destination

    @property
    def is_ms(self) -> bool:
        return self.place.lower().endswith(".ms")

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs away. --overwrite is no leave to replace what one of them wrote since the check."""
        if is_url(self.place):
            yield
            return
        with holding_dataset(Path(self.place)):
            if _identity(self.place) not in (None, self.found):
                raise InputError(f"{self.place}: another run wrote it after this one began")
            yield

    def write(self, observation: Observation, *, repeat: bool = False, review: Review | None = None) -> None:
        """Write an observation. With `repeat`, a Measurement Set has four correlations even for one hand."""
        with self.held():
            if self.is_ms:
                write_ms(observation, self.place, self.overwrite, review, repeat)
            else:
                write_cube(observation, self.place, self.overwrite, review=review)

    def _check_url(self, inputs: list[str]) -> None:
        if self.is_ms:
            raise InputError(f"{self.place}: a Measurement Set must be a local folder")
        if self.place in inputs:
            raise InputError(f"{self.place}: the output would replace the input; choose another place")
        try:
            taken = is_zarr(self.place)
        except (OSError, ImportError, ValueError) as error:
            raise InputError(f"{self.place}: cannot write there: {error}") from None
        if taken and not self.overwrite:
            raise InputError(f"{self.place}: already exists; use --overwrite to replace it")


def open_for_ingest(
    inputs: Sequence[Any], options: ReadOptions, recording: VoltageOptions, cross_hands: bool = False
) -> Observation:
    """Telescope files and cubes as they are, or antenna voltages through the correlator."""
    if not any(map(_is_voltages, inputs)):
        _refuse(recording.model_fields_set, "applies only to antenna voltages")
        return open_observation(inputs, options, cross_hands)
    if len(inputs) > 1:
        raise InputError("voltages are ingested one recording at a time, with no other input")
    unused = options.model_fields_set - {"epochs", "channels", "pol"}
    _refuse(unused | ({"cross_hands"} if cross_hands else set()), "does not apply to antenna voltages")
    return with_ranges(with_pols(open_voltages(inputs[0], recording), options.pol, False), options)


def _is_voltages(given: Any) -> bool:
    if isinstance(given, str | Path):
        return not is_url(given) and is_voltage_file(Path(given))
    return hasattr(given, "shape")  # an array, which a dataset is not


def _refuse(names: set[str], reason: str) -> None:
    if names:
        raise InputError(f"--{min(names).replace('_', '-')} {reason}")


def _identity(place: str) -> tuple[int, int] | None:
    try:
        status = Path(place).lstat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _plain(name: str | Path) -> str:
    return str(name).removeprefix("file://").rstrip("/")
