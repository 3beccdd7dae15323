# Not through capi.pxd, whose functions a module would import from Python.
include "../include/mvr.pxi"
