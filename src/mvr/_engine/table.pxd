from mvr._engine.entry cimport Engine
from mvr._engine.fit cimport criterion, fit, workspace_size


cdef inline void fill_table(Engine* engine) noexcept nogil:
    engine.workspace_size = workspace_size
    engine.fit = fit
    engine.criterion = criterion
