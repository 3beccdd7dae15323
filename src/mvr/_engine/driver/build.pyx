# The whole engine. It is compiled for each instruction set, with another name for ENGINE_BUILD.

from mvr._engine.driver.criterion cimport criterion, scores
from mvr._engine.driver.demean cimport demean
from mvr._engine.driver.entry cimport Engine
from mvr._engine.driver.fit cimport fit
from mvr._engine.driver.workspace cimport sweep_data, workspace_size


# This is a library, not a module. Cython's set-up goes unused, and Python's symbols go with it.
cdef extern from *:
    "static __attribute__((unused)) PyObject *PyInit_build(void);"


cdef public void fill_table "ENGINE_BUILD"(void* table) noexcept nogil:
    cdef Engine* engine = <Engine*>table
    engine.workspace_size = workspace_size
    engine.fit = fit
    engine.criterion = criterion
    engine.scores = scores
    engine.demean = demean
    engine.sweep = sweep_data
