"""`distimg filter` on seeded random scans, for which it has neither a sky model nor an audit.

    python workflows/trials/raw_scans.py [--first 0] [--count 400]

Each scan is filtered twice: with its sky alone, and under a transmitter. A steady sky is also made faint.
A seed whose scan would need a sky model is passed over.
"""

import argparse
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from judging import markdown

from distimg.core.geometry import LIGHT_SPEED
from distimg.core.observation import Header, Visibilities
from distimg.core.options import ImageOptions, Resources
from distimg.pipeline.cluster.connect import connect
from distimg.pipeline.convert.filtering import needs_sky_model, without_sky_model
from distimg.simulate import Scene, simulate

DISH = 25
LOST, LEFT = 0.01, 2.0  # of the sky; and times the noise of a visibility
FAINT = 10.0  # σ, in the whole scan


@dataclass(frozen=True)
class Held:
    """An observation in memory."""

    header: Header
    whole: Visibilities

    def loader(self, integrations, channels):
        arrays = self.whole.data, self.whole.weight, self.whole.power
        piece = Visibilities(*(each[integrations, channels].copy() for each in arrays))
        return lambda: piece


def draw(seed):
    """A scene with one transmitter, and the factor on its sky in each integration."""
    random = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    antennas, size = one_of(6, 10, 14, 20, 32), one_of(100, 300, 1000, 3000)
    frequency, length = one_of(150e6, 600e6, 1400e6), one_of(8, 12, 24, 48)
    positions = random.normal(size=(antennas, 3)) * [size / 2, one_of(0, size / 2, size / 2), 0]
    positions[: antennas // 2] *= one_of(0.08, 1)
    beam, fringe = (LIGHT_SPEED / frequency / each for each in (DISH, 2 * size))

    def source(flux):
        east, north = random.normal(size=2) * 0.3 * beam
        width = min(10 ** random.uniform(-0.3, 1.2) * fringe, beam)
        shape = one_of({}, {"major": f"{width}rad", "minor": f"{width * random.uniform(0.2, 1)}rad"})
        return {"flux": flux, "east": f"{east}rad", "north": f"{north}rad"} | shape

    brightest = 10 ** random.uniform(-2.5, 0.5)
    drift = {"phase_drift": 10 ** random.uniform(0, 1.7), "timescale": 10 ** random.uniform(1.7, 3)}
    place = one_of({"distance": "40km"}, {"orbit": "navigation", "elevation": random.uniform(25, 80)})
    transmitter = {"inr": random.uniform(-30, -5), "sidelobes": "5min", "duty": one_of(1, 1, 0.3)}
    scene = {
        "seed": seed,
        "array": {"positions": positions.tolist(), "longitude": 21.44, "latitude": -30.71},
        "dec": random.uniform(-88, 10),
        "frequency": frequency,
        "channels": one_of(1, 3),
        "channel_width": one_of("50kHz", "200kHz", "1MHz"),
        "integration_time": one_of(1, 2, 8),
        "epochs": length,
        "scans": 1,
        "hands": one_of(1, 2),
        "flagged": one_of(0, 0.2),
        "autocorrelations": one_of(True, False),
        "gains": {"raw": True, "amplitude": 0.2, "on_noise": True} | one_of({}, drift),
        "sources": [source(brightest * each) for each in (1, 0.7, 0.5, 0.3)[: one_of(1, 2, 4)]],
        "interferers": [transmitter | place],
    }
    brief = np.abs(np.arange(length) - random.integers(length)) < one_of(1, 2)
    return Scene.parse(scene), 1 + brief * one_of(0, 0, 0, -1, 3, 10)


def whole(observation):
    integrations, channels = observation.header.samples.shape
    return observation.loader(slice(0, integrations), slice(0, channels))()


def filtered_with(observation, more):
    """Its filter, with `more` in its visibilities."""
    piece = whole(observation)
    held = Held(observation.header, replace(piece, data=piece.data + more.astype(piece.data.dtype)))
    return without_sky_model(held, ImageOptions())


def faint_sky_kept(scene):
    """The fraction that reaches the copy, from two runs with the same noise. NaN if RFI is left."""
    noise, sky = (
        whole(simulate(scene.twin().changed(**each))) for each in ({"sources": []}, {"exact": True})
    )
    variance = np.mean((np.abs(noise.data) ** 2 * noise.weight)[noise.weight > 0])
    sky = sky.data * (FAINT * np.sqrt(variance / (2 * np.sum(np.abs(sky.data) ** 2 * noise.weight))))
    empty = simulate(scene.changed(sources=[]))
    without, both = (whole(filtered_with(empty, factor * sky).observation) for factor in (0, 1))
    if np.mean((np.abs(without.data) ** 2 * without.weight)[noise.weight > 0]) > LEFT**2 * variance:
        return np.nan
    weighted = sky * np.minimum(without.weight, both.weight)
    return np.vdot(weighted, both.data - without.data).real / np.vdot(weighted, sky).real


def judge(scene, factors):
    """For the sky alone and with the transmitter: the sky that is lost, the error, and whether it warns."""
    sky = whole(simulate(scene.twin().changed(exact=True))).data
    change = ((factors - 1)[:, None, None, None] * sky).astype(sky.dtype)
    twin, sky = whole(simulate(scene.twin())).data + change, sky + change
    for each in (scene.twin(), scene):
        filtering = filtered_with(simulate(each), change)
        copy, summary = whole(filtering.observation), filtering.outcome(filtering.measure()).summary
        error, noise, signal = (np.sqrt(copy.weight) * x for x in (copy.data - twin, twin - sky, sky))
        lost = -np.vdot(signal, error).real / np.vdot(signal, signal).real
        yield lost, np.linalg.norm(error) / np.linalg.norm(noise), bool(summary["warnings"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--count", type=int, default=400)
    args, results, faint = parser.parse_args(), defaultdict(list), defaultdict(list)
    with connect(Resources(threads=1)):
        for seed in range(args.first, args.first + args.count):
            scene, factors = draw(seed)
            if needs_sky_model(simulate(scene).header, ImageOptions()):
                continue
            sky = "steady sky" if np.ptp(factors) == 0 else "sky that jumps"
            for transmitters, outcome in zip(("None", "One"), judge(scene, factors), strict=True):
                results[f"{transmitters}, {sky}"].append(outcome)
            if np.ptp(factors) == 0 and np.isfinite(kept := faint_sky_kept(scene)):
                faint[len(scene.array.positions)].append(kept)
    rows = [["Transmitter", "Scans", "Sky lost", "RFI left", "Either, with no warning", "Warned"]]
    for name, each in sorted(results.items()):
        lost, error, warned = np.transpose(each)
        lost, left = lost > LOST, error > LEFT
        counts = lost, left, (lost | left) & (warned == 0), warned
        rows.append([name, len(each), *(np.count_nonzero(count) for count in counts)])
    print(markdown([rows[0], ["---"] * len(rows[0]), *rows[1:]]))
    print("\nThe fraction of a faint sky that is kept:")
    for antennas, kept in sorted(faint.items()):
        print(f"{antennas} antennas, {len(kept)} scans: {np.mean(kept):.3f} ± {np.std(kept):.3f}")


if __name__ == "__main__":
    main()
