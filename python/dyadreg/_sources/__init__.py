"""Sources of rows. Each runs a pass over its blocks: in memory, in batches or on Dask."""
