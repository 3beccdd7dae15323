from mvr._engine.criterion cimport criterion, scores
from mvr._engine.entry cimport Engine
from mvr._engine.fit cimport fit
from mvr._engine.workspace cimport sweep_data, workspace_size


cdef inline void fill_table(Engine* engine) noexcept nogil:
    engine.workspace_size = workspace_size
    engine.fit = fit
    engine.criterion = criterion
    engine.scores = scores
    engine.sweep = sweep_data
