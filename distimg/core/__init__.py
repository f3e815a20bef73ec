"""Shared types: observations, geometry, the image grid, sky models, options and errors."""
