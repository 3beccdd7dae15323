from mvr._engine.entry cimport Engine
from mvr._engine.table cimport fill_table


cdef public void build_baseline "engine_baseline"(void* engine) noexcept nogil:
    fill_table(<Engine*>engine)
