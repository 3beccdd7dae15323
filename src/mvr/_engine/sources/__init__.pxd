# Where sums come from: rows in memory, and the threads that sweep them.
