"""Where the rows are: in memory, in a batch, or on Dask."""
