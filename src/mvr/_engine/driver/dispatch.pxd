# Choose among the builds of the engine at run time. They are numbered from 0, the slowest.

from libc.string cimport strcmp

from mvr._engine.base.platform cimport platform_vector_level
from mvr._engine.driver.entry cimport Engine


cdef extern from *:
    """
    void engine_baseline(void *engine), engine_avx2(void *engine), engine_avx512(void *engine);
    static const struct EngineBuild {
        const char *name;
        void (*fill)(void *engine);
    } ENGINE_BUILDS[] = {
        {"baseline", engine_baseline},
    #ifdef __x86_64__
        {"avx2", engine_avx2},
        {"avx512", engine_avx512},
    #endif
    };
    """
    cdef struct EngineBuild:
        const char* name
        void (*fill)(void* engine) noexcept nogil

    const EngineBuild* ENGINE_BUILDS


cdef inline int usable_builds() noexcept nogil:
    return platform_vector_level() + 1


cdef inline void load_engine(Engine* engine, const char* name) noexcept nogil:
    """The build of that name if this processor runs it, or else the fastest that it does."""
    cdef int build = 0
    while build + 1 < usable_builds() and (name == NULL or strcmp(name, ENGINE_BUILDS[build].name)):
        build += 1
    ENGINE_BUILDS[build].fill(engine)
