from mvr._engine.entry cimport Engine
from mvr._engine.table cimport fill_table


cdef public void build_avx512 "engine_avx512"(void* engine) noexcept nogil:
    fill_table(<Engine*>engine)
