"""Bad values of the correlator's and the transmitters' keys are refused before anything is drawn."""

import pytest

from distimg.core.errors import InputError
from distimg.simulate import Scene, simulate


def rfi(**table):
    return {"interferers": [{"inr": 0} | table]}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"hands": 3}, r"'hands': must be 1 \(XX\), 2"),
        ({"samples": 50, "integration_time": 1}, "only one of samples and integration_time"),
        ({"integration_time": "1ms", "channel_width": 10}, "must give 1 to"),
        ({"scans": 101}, "101 scans need at least as many epochs"),
        ({"scans": 2, "samples": 5}, "at least 0.1ms"),
        ({"scans": 2, "integration_time": 8, "duration": 60}, "need a duration of 800s"),
        ({"integration_time": "1h"}, "need a duration of 360000s"),
        ({"primary_beam": "airy"}, "such as gaussian:50arcmin"),
        ({"primary_beam": "gaussian:nan"}, "such as gaussian:50arcmin"),
        ({"bandpass": {}, "epochs": 1, "channels": 10**7, "channel_width": 1}, "GB of memory"),
        ({"array": {"antennas": 5, "core": 6}}, "cannot exceed"),
        ({"sources": [{"flux": 1, "polarisation": [0.8, 0.8, 0]}]}, "at most 1"),
        ({"sources": [{"flux": 1, "polarisation": 0.1}]}, "list of 3 values, Q, U and V"),
        ({"sources": [{"flux": 1, "lines": {"flux": 1}}]}, r"\[\[sources.lines\]\]"),
        ({"sources": [{"flux": 1, "lines": [{"widht": 1}]}]}, r"lines\[1\].widht'; did you mean 'width'"),
        (rfi(orbit="high"), "not navigation, low or a height"),
        (rfi(orbit=550, elevation=9), "100000"),
        (rfi(orbit="low"), "elevation above 0"),
        (rfi(orbit="low", elevation=9, distance=1e6), "give no distance"),
        (rfi(orbit="low", elevation=9, at=100), "the last epoch is 99"),
        (
            rfi(orbit=1e5, elevation=9) | {"array": {"positions": [[0, 0, 2e5], [9, 0, 2e5]]}},
            "below the array",
        ),
        (rfi(heading=9), "give its orbit"),
        (rfi(band=[2e9, 1e9]), "must rise"),
        (rfi(band=1e9), "list of 2 values"),
        (rfi(band=[1e9, 2e9], carrier=1.4e9), "only one of band and carrier"),
        (rfi(carrier="1GHz"), "sends nothing in its channels, from 1399.5 to 1400.5 MHz"),
        (rfi(epochs="100:"), r"'interferers\[1\]': epochs = '100:' selects nothing; there are 100 epochs"),
        (rfi(channels="5:6"), r"'interferers\[1\]': channels = '5:6' selects nothing"),
        (rfi(pulses=3), "pulses needs pulse"),
        (rfi(sidelobes=True), "timescale such as"),
        (rfi(echoes=[{"gain": -3}]), r"echoes\[1\].delay' is missing"),
        (rfi(sweep=1) | {"integration_time": 1}, "give speed instead"),
        (rfi(speed=1000) | {"integration_time": 60}, "too often to integrate"),
        (rfi(echoes=[{"delay": 1}]) | {"integration_time": 1}, "too often to integrate"),
    ],
)
def test_refusals(values, message):
    with pytest.raises(InputError, match=message):
        simulate(Scene.parse(values))
