"""A small observation with one strong transmitter, for the tests of `filter`."""

from distimg.simulate import simulate
from distimg.simulate.scenes import four_sources
from tests.visibilities import InMemory, load


def with_rfi(epochs=4, channels=4, seed=0):
    """The RFI is 10 in every visibility, and the rest under 0.2."""
    scene = four_sources(seed=seed, samples=10_000)
    made = simulate(scene.changed(epochs=epochs, channels=channels, hands=4, interferers=[{"inr": 10}]))
    return InMemory(made.header, load(made))
