"""Whole runs, by job: imaging, conversion, inspection and surveys, with their cluster and output."""
