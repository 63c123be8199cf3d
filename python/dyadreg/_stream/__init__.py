"""Rows that are never all in memory: in batches, from files or Dask, in a copy, or in parts."""
