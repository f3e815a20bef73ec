"""Per-chunk work and tree sums over an observation."""
