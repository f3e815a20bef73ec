"""Shared types: the cube, geometry, the image grid, sky models, options and errors."""
