"""Plan, store and reduce: the passes of `equation` on a Dask cluster. No numerics are here."""
