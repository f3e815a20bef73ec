"""Surveys as SLURM and PBS jobs. See docs/clusters.md."""
