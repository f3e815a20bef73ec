"""What Measurement Sets, UVFITS and UVH5 share: a table with one row per time and baseline."""
