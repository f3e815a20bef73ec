"""`filter`, from its inputs to its output."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from distimg.core.errors import InputError, NoData
from distimg.core.observation import Header, Observation
from distimg.core.options import FilterOptions, ReadOptions
from distimg.core.progress import log
from distimg.core.runtime import Runtime
from distimg.io.cube.store import is_url
from distimg.io.inputs import detect_format, open_observation
from distimg.io.ms import copy_ms, open_windows
from distimg.io.ms.storage import size_of
from distimg.io.ms.tables import reading
from distimg.io.ms.windows import Label
from distimg.io.pieces import Blocked
from distimg.io.streaming import Unwritable, workspace_of
from distimg.io.transmitters import transmitters_csv
from distimg.pipeline.convert.commands import Destination
from distimg.pipeline.convert.filtering import Filtering, Outcome, plan_filtering
from distimg.pipeline.convert.pieces import PIECE, saving_pieces
from distimg.pipeline.convert.summary import combined
from distimg.pipeline.imaging.run import prior_knowledge
from distimg.pipeline.output.beside import TRANSMITTERS, check_beside, write_beside
from distimg.pipeline.resume.checkpoints import CheckpointStore
from distimg.pipeline.resume.runs import resumable
from distimg.pipeline.unused import unused_options

Result = tuple[Callable[[], Observation], dict[str, Any]]


@dataclass(frozen=True, eq=False)
class _Run:
    """One `filter`."""

    options: FilterOptions
    runtime: Runtime
    known: dict[str, Any]  # as `prior_knowledge` gives it
    local: Path | None  # the output, if it is on a file system
    checkpoints: CheckpointStore | None
    saves_pieces: bool = True

    def plan(self, observation: Observation, name: str = "", copied: int = 0) -> tuple[Filtering, Blocked]:
        """Also gives the observation to write, which saves its pieces. `name` tells the windows apart."""
        runtime = replace(self.runtime, checkpoints=self.checkpoints)
        filtering = plan_filtering(observation, self.options, runtime, name=name, **self.known)
        store = self.checkpoints if self.saves_pieces else None
        name += filtering.model_name
        return filtering, saving_pieces(filtering.observation, observation, store, name, copied)

    def conclude(self, summary: dict[str, Any]) -> None:
        """This comes before the output appears, as no later run would make up for it."""
        summary["warnings"] += unused_options(self.options)
        if self.local:
            _list_transmitters(self.local, summary)


def filter_inputs(
    inputs: Sequence[Any], options: FilterOptions, runtime: Runtime, destination: Destination | None
) -> Result:
    """Remove the RFI, and write the result to any destination. Gives a call to open it, and a summary.

    A run with a local destination resumes from what a killed one left.
    """
    local = Path(destination.place) if destination and not is_url(destination.place) else None
    with destination.held() if destination else nullcontext():
        known = prior_knowledge(options)
        if destination and local:
            check_beside(local, destination.overwrite)
        with resumable(workspace_of(local), local, inputs, options) if local else nullcontext() as store:
            run = _Run(options, runtime, known, local, store)
            try:
                return _filter(inputs, run, destination)
            except Unwritable as error:
                # Free space says nothing of a quota, so the pieces may have taken the output's room.
                if store is None or not store.make_room(PIECE):
                    raise
                log.warning("%s. Trying again without checkpoints of the filtered data", error)
            return _filter(inputs, replace(run, saves_pieces=False), destination)


def _filter(inputs: Sequence[Any], run: _Run, destination: Destination | None) -> Result:
    source = inputs[0] if len(inputs) == 1 and isinstance(inputs[0], str | Path) else None
    if destination and destination.is_ms and source and detect_format(source) == "ms":
        return _into_copy(Path(source), run, destination)
    if run.options.output_column:
        raise InputError(
            "--output-column applies only from one Measurement Set to an output that ends in .ms"
        )
    return _as_one(open_observation(inputs, run.options, cross_hands=True), run, destination)


def _list_transmitters(output: Path, summary: dict[str, Any]) -> None:
    own, *shared = write_beside(output, transmitters_csv(summary["transmitters"]))
    summary["transmitters_file"] = str(own)
    if not shared:
        summary["warnings"].append(
            f"{output.with_name(TRANSMITTERS)} is not about this output, and stays: see {own.name}."
        )


def _as_one(original: Observation, run: _Run, destination: Destination | None) -> Result:
    filtering, to_write = run.plan(original)
    observation, summary = filtering.observation, dict[str, Any]()

    def review(statistics: Any) -> None:
        summary.update(
            filtering.outcome(statistics).summary, cross_hands=_cross_hand_fate([observation.header])
        )
        run.conclude(summary)

    if destination is None:
        review(filtering.measure())
    else:
        destination.write(to_write, review=review)
        # Reading is cheaper than filtering again, but only a cube keeps the whole header.
        if not destination.is_ms:
            return partial(open_observation, [destination.place], ReadOptions.parse({}), True), summary
    return lambda: observation, summary


def _into_copy(source: Path, run: _Run, destination: Destination) -> Result:
    options, copied = run.options, size_of(source)
    outcomes: dict[Label, Outcome] = {}
    skipped: dict[Label, InputError] = {}
    headers: dict[tuple[str, ...], Header] = {}
    with copy_ms(source, destination.place, destination.overwrite, options.output_column) as copy:
        for label, window in open_windows(source, options):
            if isinstance(window, InputError):
                skipped[label] = window
                continue
            try:
                name = f"field{label.field}-window{label.window}-"
                filtering, to_write = run.plan(window.observation, name, copied)
                outcomes[label] = filtering.outcome(copy.replace(window, to_write))
            except NoData as refusal:
                skipped[label] = refusal
            else:
                headers[filtering.observation.header.pols] = filtering.observation.header
        if not outcomes:
            raise next(iter(skipped.values()))
        summary, columns = combined(outcomes), list(dict.fromkeys(written for written, _ in copy.columns))
        summary["warnings"] += [
            f"Not filtered: {label}: {str(refusal).removeprefix(f'{source}: ')}"
            for label, refusal in skipped.items()
        ]
        summary["cross_hands"] = _cross_hand_fate(list(headers.values()))
        summary["copy"] = f"the whole Measurement Set, with the filtered data in {' and '.join(columns)}"
        summary["warnings"] += _other_readers(source, columns)
        run.conclude(summary)
    return partial(_first_field, destination.place, options, list(outcomes), columns[0]), summary


def _other_readers(source: Path, columns: list[str]) -> list[str]:
    """Warnings for programs whose default is a column that still has the RFI."""
    with reading(source, str(source)) as main:
        imaged = "CORRECTED_DATA" if "CORRECTED_DATA" in (*main.colnames(), *columns) else "DATA"
    defaults = {"DP3": ("DATA", "msin.datacolumn="), "WSClean": (imaged, "-data-column ")}
    return [
        f"{program} reads {default}, which still has the RFI: give it {option}{columns[0]}."
        for program, (default, option) in defaults.items()
        if default not in columns
    ]


def _first_field(place: str, options: FilterOptions, filtered: list[Label], column: str) -> Observation:
    first = filtered[0]
    chosen = options.model_copy(update={"field": first.fields, "data_column": column})
    windows = ",".join(str(label.window) for label in filtered if label.field == first.field)
    # Ranges count along the windows that were asked for, so those must stay.
    if options.epochs is None and options.channels is None:
        chosen = chosen.model_copy(update={"spw": windows})
    try:
        return open_observation([place], chosen, cross_hands=True)
    except InputError:  # the windows do not fit into one cube
        alone = {"spw": str(first.window), "epochs": None, "channels": None}
        return open_observation([place], chosen.model_copy(update=alone), cross_hands=True)


def _cross_hand_fate(headers: list[Header]) -> str:
    if names := dict.fromkeys(pol for header in headers for pol in header.pols[header.polarisations :]):
        return (
            f"{' and '.join(names)} are projected with the filters of their two polarisations. "
            "No sky model refills them, so their flux is right only on average over the directions."
        )
    return "none were read, so none are filtered"
