"""UVFITS and UVH5."""
