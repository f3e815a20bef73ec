"""Built-in scenes."""

from distimg.simulate.scene import Scene

# East and north in arcseconds: several beams apart, and on no usual pixel grid.
_FOUR_OFFSETS = ((41.3, 27.7), (-52.6, 44.9), (-30.7, -38.3), (24.5, -63.1))


def four_sources(*, seed: int = 0, samples: int = 1000, interferer: bool = True) -> Scene:
    """The experiment of Leshem and van der Veen: four sources at −20 dB under an interferer at +5 dB.

    WSRT observes declination 60° at 1.4 GHz in one polarisation, in 100 epochs over 12 hours. The
    transmitter's azimuth decides what the filter takes of a source: 9 to 13%, and here 13%.
    """
    return Scene.parse(
        {
            "name": "four sources",
            "seed": seed,
            "ra": 32,
            "dec": 60,
            "frequency": "1.4GHz",
            "duration": "12h",
            "epochs": 100,
            "samples": samples,
            "array": {"name": "wsrt"},
            "sources": [
                {"flux": 0.01, "east": f"{east}arcsec", "north": f"{north}arcsec"}
                for east, north in _FOUR_OFFSETS
            ],
            "interferers": [{"inr": 5, "azimuth": 120}] if interferer else [],
        }
    )
