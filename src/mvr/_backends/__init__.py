"""The prepared problem, which alone calls the engine: in memory, in a batch, or on Dask."""
