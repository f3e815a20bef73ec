"""Opening station files: their matrices, sorted into integrations and channels."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from distimg.core.errors import InputError
from distimg.core.geometry import antenna_uvw, zenith
from distimg.core.observation import Header
from distimg.core.options import ReadOptions
from distimg.io.lofar.caltable import read_caltable
from distimg.io.lofar.files import Matrix, count_matrices, fault, is_sweep, read_matrix, usable
from distimg.io.lofar.observation import StationObservation
from distimg.io.lofar.settings import Settings, stamp, stated_settings
from distimg.io.lofar.setup import Setup, check_caltable, resolve
from distimg.io.lofar.station import SUBBANDS, Antennas, is_high_band, subband_frequency, subband_width

# Subbands taken one after another share an integration for this long. The sky turns 0.13° in half of it.
_INTEGRATION_SECONDS = 64
_PROBES = 5
_MAX_MATRICES = 2_000_000
_MAX_CELLS = 50_000_000


def open_station_files(paths: Sequence[Path], options: ReadOptions) -> StationObservation:
    """XST or ACC files of one station as one observation, phased to the zenith at its middle."""
    caltable = read_caltable(options.caltable) if options.caltable else None
    stated = {Path(path): stated_settings(Path(path), options, caltable) for path in paths}
    setup, warnings = _common_setup(stated)
    if options.hba_dipoles and not is_high_band(setup.mode):
        raise InputError(f"{paths[0]}: --hba-dipoles applies only to the high band, and this is {setup}")
    if caltable:
        check_caltable(caltable, setup)
    else:
        warnings.append(
            "No --caltable: without the station's gains, sources are fainter and may be degrees off."
        )
    first = next(iter(stated))
    antennas = setup.station.antennas(setup.antenna_set, setup.dipoles, str(first))
    counts, faults = _survey(list(stated), setup, antennas)
    matrices = [each for path, count in counts.items() for each in _matrices(path, count, stated[path])]
    warnings += [f"{path.name} is left out: {cause}." for path, cause in faults.items()]
    warnings += _dead_receivers(matrices[len(matrices) // 2], setup, antennas)
    name = str(first) + (f" and {len(stated) - 1} more" if len(stated) > 1 else "")
    integrations, subbands = _integrations(matrices), sorted({each.subband for each in matrices})
    if len(integrations) * len(subbands) > _MAX_CELLS:
        raise InputError(
            f"{name}: {len(integrations)} integrations of {len(subbands)} subbands are too many for one run"
        )
    return StationObservation(
        _header(name, setup, antennas, integrations, subbands, warnings),
        tuple(integrations),
        tuple(subbands),
        setup.station.receivers,
        antennas.receivers,
        caltable.gains if caltable else None,
    )


def _common_setup(stated: dict[Path, Settings]) -> tuple[Setup, list[str]]:
    (first, settings), *others = stated.items()
    setup, warnings = resolve(first, settings)
    for path, settings in others:
        if (other := resolve(path, settings)[0]) != setup:
            raise InputError(f"{path}: this is from {other}, but {first.name} is from {setup}")
    return setup, warnings


def _survey(paths: list[Path], setup: Setup, antennas: Antennas) -> tuple[dict[Path, int], dict[Path, str]]:
    """The number of matrices in each good file, and the fault of each other one."""
    counts, faults, size = {}, {}, setup.station.receivers
    for path in paths:
        count = count_matrices(path, size, setup.station.name)
        # Each matrix is checked again as it is loaded; this finds the files that are wrong throughout.
        probes = np.unique(((np.arange(_PROBES) + 0.5) * count / _PROBES).astype(int))
        causes = [
            fault(read_matrix(path, n, size)[np.ix_(rows, rows)])
            for n in probes
            for rows in antennas.receivers
        ]
        if all(causes):
            faults[path] = f"it is no covariance matrix: {causes[0]}"
        else:
            counts[path] = count
    if not counts:
        raise InputError(f"{paths[0]}: {faults[paths[0]]}")
    if sum(counts.values()) > _MAX_MATRICES:
        raise InputError(f"{paths[0]}: {sum(counts.values())} matrices are over the limit of {_MAX_MATRICES}")
    return counts, faults


def _matrices(path: Path, count: int, stated: Settings) -> list[Matrix]:
    time, subband = stamp(path), stated.subband
    if subband is not None and not 0 < subband < SUBBANDS:
        raise InputError(f"{path}: subband {subband} is not 1 to 511; give --subband")
    if is_sweep(path):
        if count != SUBBANDS:
            raise InputError(
                f"{path}: an ACC file has 512 matrices, but this has {count}; it may be truncated"
            )
        # One subband a second, named for the end of the sweep. Subband 0 is at the edge of the Nyquist zone.
        chosen = range(1, SUBBANDS) if subband is None else [subband]
        return [Matrix(path.absolute(), n, n, time - SUBBANDS + n + 0.5, 1.0) for n in chosen]
    if subband is None:
        raise InputError(f"{path}: neither the name nor a .h file beside it gives the subband; add --subband")
    step = stated.integration or 1.0
    return [Matrix(path.absolute(), n, subband, time + (n + 0.5) * step, step) for n in range(count)]


def _integrations(matrices: list[Matrix]) -> list[dict[int, Matrix]]:
    """Each integration's matrices by subband."""
    integrations: list[dict[int, Matrix]] = []
    start = -np.inf
    for matrix in sorted(matrices, key=lambda each: (each.time, each.subband)):
        repeated = integrations[-1].get(matrix.subband) if integrations else None
        if repeated and matrix.time - repeated.time < 1e-3:
            raise InputError(f"{matrix.path}: it covers the same time and subband as {repeated.path}")
        if repeated or matrix.time - start >= _INTEGRATION_SECONDS:
            integrations.append({})
            start = matrix.time
        integrations[-1][matrix.subband] = matrix
    return integrations


def _dead_receivers(matrix: Matrix, setup: Setup, antennas: Antennas) -> list[str]:
    live = usable(matrix.read(setup.station.receivers)).diagonal()
    dead = sorted(int(number) for number in antennas.receivers.ravel() if not live[number])
    return (
        [f"Receivers without signal are left out: {', '.join(map(str, dead))}."]
        if dead and live.any()
        else []
    )


def _header(
    name: str,
    setup: Setup,
    antennas: Antennas,
    integrations: list[dict[int, Matrix]],
    subbands: list[int],
    warnings: list[str],
) -> Header:
    spans = [[each.time for each in integration.values()] for integration in integrations]
    times = np.array([(min(span) + max(span)) / 2 for span in spans])
    durations = np.array(
        [min(each.duration for each in integration.values()) for integration in integrations]
    )
    centre = zenith(antennas.positions.mean(axis=0), (times[0] + times[-1]) / 2)
    widths = np.full(len(subbands), subband_width(setup.mode))
    return Header(
        name=name,
        frequencies=np.array([subband_frequency(setup.mode, subband) for subband in subbands]),
        widths=widths,
        times=times,
        durations=durations,
        samples=np.outer(durations, widths),
        pols=antennas.pols,
        antennas=tuple(f"{setup.antenna_set[:3]}{number:02d}" for number in antennas.numbers),
        numbers=tuple(antennas.numbers.tolist()),
        positions=antennas.positions,
        uvw=antenna_uvw(antennas.positions, times, centre),
        centre=centre,
        telescope=f"LOFAR {setup.station.name}",
        field="zenith",
        unit="arbitrary",
        all_sky=True,
        warnings=tuple(warnings),
    )
