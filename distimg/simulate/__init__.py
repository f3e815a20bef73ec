"""Scenes to observations; see docs/simulate.md."""

from distimg.simulate.scene import Scene
from distimg.simulate.simulation import Simulation, simulate

__all__ = ["Scene", "Simulation", "simulate"]
