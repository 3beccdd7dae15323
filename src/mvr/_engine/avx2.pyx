from mvr._engine.entry cimport Engine
from mvr._engine.table cimport fill_table


cdef public void build_avx2 "engine_avx2"(void* engine) noexcept nogil:
    fill_table(<Engine*>engine)
