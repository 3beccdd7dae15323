# From a block of rows to sums.
