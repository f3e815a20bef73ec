"""Judge the default filter on a trial, against its twin imaged with `--filter none`.

| Rule | Scenes | Broken when |
| --- | --- | --- |
| moved | no transmitter | A flux is off by over 1% and over 1 σ. |
| worse | transmitters | A flux is off by over 2% and 3 σ, and by more than with `--filter none`. |
| off | transmitters | A flux is off by over 2% and 3 σ. One scene in 20 may be. |
| silent | transmitters | The scene is off, and no warning concerns RFI or a rough residual. |
| crashed | all | A run raised an error. |

σ is the rms of the reference's residual. A flare's sidelobes spoil the reference, so a flux may instead be
that of a twin in which the flaring point is steady, at its mean flux.
"""

import re
import time
from collections import defaultdict

import numpy as np
import xarray as xr
from scipy.ndimage import map_coordinates

import distimg

RULES = ("moved", "worse", "off", "silent", "crashed")
OFF_SHARE = 0.05
# Two runs that do the same differ by the gridder's rounding, which does not make one of them worse.
TIE = 1.001
ABOUT_RFI = re.compile(r"\bRFI\b|interfer|transmitter|\bnull|\brough", re.IGNORECASE)


def read_pixels(image, x, y):
    """An image between its pixels. A blank pixel counts as no flux."""
    return map_coordinates(np.nan_to_num(image.astype(float)), [y, x], order=3, mode="nearest")


def read_fluxes(result, directions):
    """The restored image at each (l, m), as (plane, source)."""
    x, y = (
        (wanted - axis[0]) / (axis[1] - axis[0])
        for wanted, axis in zip(np.transpose(directions), (result.l.values, result.m.values), strict=True)
    )
    return np.array([read_pixels(plane, x, y) for plane in result.image.values])


def warns_of_rfi(warnings):
    return any(ABOUT_RFI.search(warning) for warning in warnings)


def broken_rules(reference, sigma, filtered, unfiltered, warned):
    """The rules that these fluxes break. `unfiltered` is None where there is no transmitter."""
    error = np.abs(filtered - reference)
    if unfiltered is None:
        return [] if (error <= np.maximum(0.01 * np.abs(reference), sigma)).all() else ["moved"]
    off = ~(error <= np.maximum(0.02 * np.abs(reference), 3 * sigma))
    worse = off & (error > TIE * np.abs(unfiltered - reference))
    found = {"worse": worse.any(), "off": off.any(), "silent": off.any() and not warned}
    return [rule for rule, broken in found.items() if broken]


def judge(trial):
    """What the trial is and how it went, as plain values. It runs on the cluster that is open."""
    started = time.process_time()
    try:
        outcome = _measure(trial)
    except Exception as error:
        outcome = {"broken": ["crashed"], "error": f"{type(error).__name__}: {error}"}
    return _facts(trial) | outcome | {"seconds": round(time.process_time() - started, 2)}


def _facts(trial):
    scene = trial.scene
    peaks = [
        source["flux"] + sum(line["flux"] for line in source.get("lines", [])) for source in scene["sources"]
    ]
    return {
        "seed": trial.seed,
        "layout": trial.layout,
        "antennas": len(scene["array"]["positions"]),
        "dec": scene.get("dec"),
        "epochs": scene["epochs"],
        "scans": scene.get("scans"),
        "channels": scene["channels"],
        "brightest": max(peaks),
        "gains": trial.calibration,
        "inrs": [transmitter["inr"] for transmitter in scene["interferers"]],
    }


def _simulated(scene, trial):
    cube = distimg.simulate(scene).load()
    if trial.factors:
        own, none = (
            distimg.simulate(scene | {"sources": each, "exact": True, "flagged": 0}).covariance
            for each in (scene["sources"][:1], [])
        )
        more = (own - none).fillna(0) * (xr.DataArray(np.array(trial.factors), dims=own.dims[1]) - 1)
        cube.covariance.values[...] += more.values * (cube.covariance.values != 0)
    if trial.flaring:
        quiet = distimg.simulate(scene | {"sources": scene["sources"][:-1]}).covariance.values
        off = np.setdiff1d(np.arange(scene["epochs"]), trial.flaring)
        cube.covariance.values[:, off] = quiet[:, off]
    return cube


def _steadied(trial):
    *others, flare = trial.scene["sources"]
    mean = flare | {"flux": flare["flux"] * len(trial.flaring) / trial.scene["epochs"]}
    cube = distimg.simulate(trial.twin | {"sources": [*others, mean]}).load()
    return read_fluxes(distimg.image(cube, filter="none", **trial.options), trial.directions)


def _measure(trial):
    cube = twin = _simulated(trial.twin, trial)
    reference, unfiltered = distimg.image(twin, filter="none", **trial.options), None
    if trial.scene["interferers"]:
        cube = _simulated(trial.scene, trial)
        unfiltered = read_fluxes(distimg.image(cube, filter="none", **trial.options), trial.directions)
    result = distimg.image(cube, **trial.options)

    expected, found = read_fluxes(reference, trial.directions), read_fluxes(result, trial.directions)
    if trial.flaring:
        steady = _steadied(trial)
        expected = np.where(np.abs(found - steady) < np.abs(found - expected), steady, expected)
    sigma, summary = reference.rms.values[:, None], result.attrs["summary"]
    warned = warns_of_rfi(summary["warnings"])
    error = found - expected
    worst = np.argmax(np.abs(error) / np.maximum(0.02 * np.abs(expected), 3 * sigma))
    return {
        "broken": broken_rules(expected, sigma, found, unfiltered, warned),
        "noise_ratio": float(np.max(result.rms.values / reference.rms.values)),
        "worst_share": float(error.flat[worst] / expected.flat[worst]),
        "worst_sigmas": float((error / sigma).flat[worst]),
        "mean_rank": summary["mean_rank"],
        "warned": warned,
        "warnings": summary["warnings"],
        "sigma": sigma[:, 0].tolist(),
        "reference": expected.tolist(),
        "filtered": found.tolist(),
        "unfiltered": None if unfiltered is None else unfiltered.tolist(),
    }


def passes(results):
    """Whether no rule is broken, but for the share of scenes that may be off."""
    spoilt = [result for result in results if result["inrs"]]
    off = sum("off" in result["broken"] for result in spoilt)
    return off <= OFF_SHARE * len(spoilt) and all(set(result["broken"]) <= {"off"} for result in results)


def describe(result):
    """One line on a scene and its outcome."""
    epochs, scans, inrs = result["epochs"], result["scans"], result["inrs"]
    parts = [
        f"{result['antennas']} antennas",
        result["layout"],
        "zenith" if result["dec"] is None else f"dec {result['dec']:+.0f}",
        f"scans {scans} × {epochs // scans}" if scans else f"{epochs} sparse",
        f"{result['channels']} ch",
        f"brightest {result['brightest']:.2g}",
        f"gains {result['gains']}",
        f"INR {' '.join(f'{inr:+.0f}' for inr in inrs)} dB" if inrs else "no RFI",
    ]
    outcome = result.get("error") or (
        f"noise ×{result['noise_ratio']:.2f}, flux {result['worst_share']:+.1%} "
        f"({result['worst_sigmas']:+.1f} σ), rank {result['mean_rank']:.2f}, "
        f"{'warned' if result['warned'] else 'not warned'}"
    )
    return f"{result['seed']} [{', '.join(result['broken']) or 'ok'}] {', '.join(parts)}: {outcome}"


def table(results):
    """The counts by kind of scene, in Markdown."""
    kinds = defaultdict(list)
    for result in results:
        sampling = "dense scans" if result["scans"] else "sparse integrations"
        for order, kind in enumerate(["all", sampling, result["layout"], f"gains {result['gains']}"]):
            kinds[bool(result["inrs"]), order, kind].append(result)
    rows = [["Transmitters", "Kind", "Scenes", "Right", *map(str.capitalize, RULES), "Median noise ratio"]]
    rows.append(["---"] * len(rows[0]))
    for (spoilt, _, kind), members in sorted(kinds.items()):
        counts = [sum(rule in member["broken"] for member in members) for rule in RULES]
        right = sum(not member["broken"] for member in members)
        ratios = [member["noise_ratio"] for member in members if "noise_ratio" in member]
        noise = f"{np.median(ratios):.2f}" if ratios else ""
        rows.append(["some" if spoilt else "none", kind, len(members), right, *counts, noise])
    return markdown(rows)


def markdown(rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)
