"""Whole runs: one image, a survey, checkpoints and the cluster."""
