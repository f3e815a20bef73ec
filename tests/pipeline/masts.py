"""A small observation with a smeared mast."""

from distimg.simulate import Scene

GRID = {"size": 128, "scale": "6arcsec"}
MAST = {"inr": -10, "azimuth": 130, "distance": "40km", "sidelobes": "5min", "flicker": 0.5}


def mast_scene(**changes):
    """Three scans of eight integrations, with 27 antennas."""
    scene = {
        "dec": -45,
        "duration": "3h",
        "epochs": 24,
        "scans": 3,
        "integration_time": "8s",
        "channels": 4,
        "channel_width": "209kHz",
        "array": {"antennas": 27, "radius": "1km", "longitude": 21.44, "latitude": -30.71},
        "sources": [{"flux": "1mJy", "east": "60arcsec"}],
        "interferers": [MAST],
    }
    return Scene.parse(scene | changes)
