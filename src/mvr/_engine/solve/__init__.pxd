# From sums to the estimate. Start reading at solver.pxd.
