# The mathematics of a row: from a block of rows to sums. Start reading at derivatives.pxd.
