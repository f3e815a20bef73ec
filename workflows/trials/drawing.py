"""Scenes that nobody picked: a seed decides the array, the correlator, the sky, the gains and the RFI."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

LIGHT_SPEED = 299_792_458.0
SIZE = 128
PIXELS_PER_FRINGE = 3.5
LOWEST_ELEVATION = 15
# Channels and integrations are cut until a scene is within both.
MOST_VISIBILITIES, MOST_MATRICES = 60_000, 400
# The fewest and the most antennas of each layout.
LAYOUTS = {"core": (8, 64), "east-west": (4, 20), "scattered": (4, 40), "station": (12, 64)}


@dataclass(frozen=True)
class Trial:
    """A scene for `distimg.simulate`, and the keywords with which `distimg.image` is to image it."""

    seed: int
    layout: str
    calibration: str
    scene: dict[str, Any]
    options: dict[str, Any]
    directions: list[tuple[float, float]]
    flaring: tuple[int, ...] = ()  # if any, the last source is on in these integrations alone
    factors: tuple[float, ...] = ()  # if any, on the first source's flux in each integration

    @property
    def twin(self):
        """The same sky, gains, flags and noise, without the transmitters."""
        return self.scene | {"interferers": []}


class Dice:
    """Random numbers as plain Python values of four digits, so that a printed scene is the scene."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def pick(self, *values):
        return values[self.rng.integers(len(values))]

    def uniform(self, low, high):
        return rounded(self.rng.uniform(low, high))

    def log(self, low, high):
        return rounded(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def count(self, low, high):
        """From low to high, both included, evenly in the logarithm."""
        return min(int(self.log(low, high + 1)), high)

    def disc(self, count, radius):
        """East and north of points that are uniform in a disc."""
        points = radius * np.sqrt(self.rng.random(count)) * np.exp(2j * np.pi * self.rng.random(count))
        return np.c_[points.real, points.imag]


def rounded(value):
    return float(f"{value:.4g}")


def draw(seed):
    """The trial of a seed."""
    dice = Dice(seed)
    layout = dice.pick(*LAYOUTS)
    station = layout == "station"
    positions = _positions(dice, layout)
    scene = {"seed": seed, "frequency": dice.uniform(30e6, 70e6) if station else dice.log(6e8, 2e9)}
    scene |= _correlator(dice, len(positions), station)
    latitude = dice.pick(-1, 1) * dice.uniform(25, 60)
    scene["array"] = {"positions": positions.tolist(), "latitude": latitude, "longitude": 20.0}
    if station:
        scene["all_sky"] = True
        pixel, options = 2 / SIZE, {"size": SIZE, "all_sky": True}
    else:
        scene["dec"] = _declination(dice, latitude, scene["duration"], layout)
        longest = np.linalg.norm(positions[:, None] - positions, axis=-1).max()
        pixel = rounded(LIGHT_SPEED / scene["frequency"] / longest / PIXELS_PER_FRINGE)
        options = {"size": SIZE, "scale": f"{pixel}rad"}

    directions = [(rounded(l), rounded(m)) for l, m in dice.disc(dice.count(1, 6), 0.38 * SIZE * pixel)]
    brightest = dice.log(1e-4, 10)
    fluxes = [brightest] + [dice.log(max(1e-4, brightest / 300), brightest) for _ in directions[1:]]
    scene["sources"] = [_source(dice, scene, *each, pixel) for each in zip(fluxes, directions, strict=True)]
    if any("lines" in source for source in scene["sources"]) and dice.chance(0.25):
        options["channels_out"] = scene["channels"]

    calibration = dice.pick("exact", "exact", "errors", "raw")
    scene["gains"] = _gains(dice, calibration, scene["epochs"])
    scene["noise"] = {"spread": dice.pick(0, dice.uniform(0, 0.5))}
    scene["flagged"] = dice.pick(0, dice.uniform(0, 0.3))
    scene["autocorrelations"] = dice.chance(0.6)
    scene["interferers"] = [_transmitter(dice, scene) for _ in range(dice.pick(0, 0, 1, 1, 2, 3))]
    return Trial(seed, layout, calibration, scene, options, directions)


def with_flare(trial):
    """The same trial with one more point, which is on for one to three integrations."""
    dice, scene = Dice((trial.seed, 1)), trial.scene
    pixel = 2 / SIZE if trial.layout == "station" else float(trial.options["scale"].removesuffix("rad"))
    l, m = map(rounded, dice.disc(1, 0.38 * SIZE * pixel)[0])
    flare = {"flux": dice.log(1e-3, 10), "east": f"{l}rad", "north": f"{m}rad"}
    first = dice.pick(*range(scene["epochs"]))
    return replace(
        trial,
        scene=scene | {"sources": [*scene["sources"], flare]},
        directions=[*trial.directions, (l, m)],
        flaring=tuple(range(first, min(first + dice.pick(1, 2, 3), scene["epochs"]))),
    )


def with_variable(trial):
    """The same trial with no RFI, and a point that scintillates, swings or pulses for its first source."""
    dice, (first, *others) = Dice((trial.seed, 2)), trial.scene["sources"]
    steps, period = np.arange(trial.scene["epochs"]), dice.count(2, 6)
    factors = dice.pick(
        dice.rng.lognormal(0, dice.uniform(0.1, 1), len(steps)),
        1 + np.sin(steps / dice.uniform(1, 10) + dice.uniform(0, 6)),
        period * (steps % period == 0),
    )
    point = {key: value for key, value in first.items() if key not in ("major", "minor", "angle")}
    return replace(
        trial, scene=trial.twin | {"sources": [point, *others]}, factors=tuple(map(rounded, factors))
    )


def _positions(dice, layout):
    """East, north and up of each antenna, in metres."""
    count = dice.count(*LAYOUTS[layout])
    radius = dice.uniform(15, 35) if layout == "station" else dice.log(200, 4000)
    ground = dice.disc(count, radius)
    if layout == "east-west":
        ground[:, 1] = 0
    elif layout == "core":
        ground[: round(count * dice.uniform(0.2, 0.7))] *= dice.log(0.03, 0.3)
    return np.c_[ground, np.zeros(count)].round(2)


def _correlator(dice, antennas, station):
    matrices = min(MOST_MATRICES, MOST_VISIBILITIES // (antennas * (antennas - 1) // 2))
    channels = min(dice.count(1, 8), matrices // 8)
    most = matrices // channels
    keys = {"channels": channels, "channel_width": dice.log(2e4, 2e5 if station else 1e6)}
    duration = dice.log(60, 1200) if station else 3600 * dice.uniform(1, 12)
    if dice.chance(0.4):
        epochs = min(dice.count(16, 100), most)
        return keys | {"duration": duration, "epochs": epochs, "samples": dice.count(1000, 100_000)}
    length = min(dice.count(2, 60), most)
    scans = min(dice.count(1, 12), most // length)
    seconds = dice.log(0.5, 2 if station else 10)
    # One scan lasts the whole observation, which is centred on the transit.
    busy = scans * length * seconds + 1
    duration = busy if scans == 1 else max(duration, busy)
    return keys | {
        "duration": duration,
        "epochs": scans * length,
        "scans": scans,
        "integration_time": seconds,
    }


def _declination(dice, latitude, duration, layout):
    """One that stays above the horizon, and off the equator for an east-west array."""
    if dice.chance(0.1):
        return float(np.copysign(dice.pick(90, dice.uniform(85, 90)), latitude))
    site, hour_angle = np.radians([latitude, duration / 480])
    while True:
        dec = np.arcsin(dice.uniform(-1, 1))
        height = np.sin(site) * np.sin(dec) + np.cos(site) * np.cos(dec) * np.cos(hour_angle)
        if height > np.sin(np.radians(LOWEST_ELEVATION)) and (layout != "east-west" or abs(dec) > 0.4):
            return rounded(np.degrees(dec))


def _source(dice, scene, flux, direction, pixel):
    source = {"flux": flux, "east": f"{direction[0]}rad", "north": f"{direction[1]}rad"}
    kind = dice.pick("point", "point", "extended", "line")
    if kind == "extended":
        major = dice.log(3, 20) * pixel
        source["major"], source["minor"] = (f"{major * ratio:.4g}rad" for ratio in (1, dice.uniform(0.3, 1)))
        source["angle"] = dice.uniform(0, 180)
    elif kind == "line" and (channels := scene["channels"]) > 1:
        # The continuum is so faint that the line is most of the flux even in an image of the whole band.
        width = scene["channel_width"]
        middle = scene["frequency"] + width * (dice.pick(*range(channels)) - (channels - 1) / 2)
        source |= {
            "flux": rounded(flux / 100),
            "lines": [{"frequency": middle, "width": width, "flux": flux}],
        }
    return source


def _gains(dice, calibration, epochs):
    if calibration == "exact":
        return {}
    if calibration == "errors":
        phase = dice.log(0.3, 30)
        return {"phase": phase, "amplitude": rounded(phase / 150), "interval": dice.count(1, epochs)}
    drift = {"phase_drift": dice.uniform(0, 20), "amplitude_drift": dice.uniform(0, 0.05)}
    return {"raw": True, "amplitude": dice.uniform(0.05, 0.3), "on_noise": dice.chance(0.5)} | drift


def _transmitter(dice, scene):
    keys = {"inr": dice.uniform(-30, 10), "azimuth": dice.uniform(0, 360)}
    if dice.chance(0.3):
        keys["flicker"] = dice.uniform(0, 0.8)
    if dice.chance(0.2):
        keys["duty"] = dice.uniform(0.3, 1)
    if "scans" not in scene:
        return keys | {"amplitude_spread": dice.uniform(0, 0.5)}
    keys["sidelobes"] = dice.log(60, 1200)
    if dice.chance(0.4):
        return keys | {"orbit": "navigation", "elevation": dice.uniform(15, 80)}
    return keys | {"distance": dice.log(1e4, 1e5)}
