# Choose among the builds of the engine at run time.

from mvr._engine.entry cimport Engine
from mvr._engine.platform cimport platform_has_avx2


cdef extern from *:
    """
    void engine_baseline(void *engine);
    #ifdef ENGINE_HAS_AVX2
    void engine_avx2(void *engine);
    #else
    #define ENGINE_HAS_AVX2 0
    #define engine_avx2 engine_baseline
    #endif
    """
    const bint ENGINE_HAS_AVX2
    void engine_baseline(void* engine) noexcept nogil
    void engine_avx2(void* engine) noexcept nogil


cdef inline bint avx2_available() noexcept nogil:
    return ENGINE_HAS_AVX2 and platform_has_avx2()


cdef inline void load_engine(Engine* engine, bint avx2) noexcept nogil:
    if avx2:
        engine_avx2(engine)
    else:
        engine_baseline(engine)
