"""The Dask cluster of a run, and its threads and memory."""
