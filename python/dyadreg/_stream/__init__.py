"""Rows that are never all in memory: in batches, from files, on Dask, or in a copy on disk."""
