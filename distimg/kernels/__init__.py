"""Numerics: NumPy in, NumPy out."""
