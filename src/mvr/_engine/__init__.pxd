# The engine: typed nogil Cython that calls no Python. Only its pool of threads outlives a call.
#
# Each file holds inline functions, so a cimport needs nothing at run time and the whole engine
# compiles once for each instruction set (driver/build.pyx). A folder cimports only from those
# after it: driver, covariance, accelerators, solve, design, sources, kernels, blocks, base,
# platform.
