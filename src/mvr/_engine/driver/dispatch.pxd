# Choose among the builds of the engine at run time. They are listed from the slowest.

from libc.string cimport strcmp

from mvr._engine.driver.entry cimport Engine
from mvr._engine.platform.platform cimport platform_vector_level


cdef extern from *:
    """
    #ifdef ONLY_LEVEL
    #define IS_BUILT(level) (level == ONLY_LEVEL)
    #elif defined(__x86_64__)
    #define IS_BUILT(level) 1
    #else
    #define IS_BUILT(level) (level == 0)
    #endif
    void mvr_private_baseline(void *), mvr_private_avx2(void *), mvr_private_avx512(void *);
    static const struct EngineBuild {
        const char *name;
        int level;
        void (*fill)(void *engine);
    } ENGINE_BUILDS[] = {
    #if IS_BUILT(0)
        {"baseline", 0, mvr_private_baseline},
    #endif
    #if IS_BUILT(1)
        {"avx2", 1, mvr_private_avx2},
    #endif
    #if IS_BUILT(2)
        {"avx512", 2, mvr_private_avx512},
    #endif
    };
    #define BUILD_COUNT ((int)(sizeof ENGINE_BUILDS / sizeof ENGINE_BUILDS[0]))
    """
    cdef struct EngineBuild:
        const char* name
        int level  # the least platform_vector_level that runs it
        void (*fill)(void* engine) noexcept nogil

    const EngineBuild* ENGINE_BUILDS
    const int BUILD_COUNT


cdef inline int usable_builds() noexcept nogil:
    cdef int count = 0, level = platform_vector_level()
    while count < BUILD_COUNT and ENGINE_BUILDS[count].level <= level:
        count += 1
    return count


cdef inline void load_engine(Engine* engine, const char* name) noexcept nogil:
    """The build of that name if this processor runs it, or else the fastest that it does."""
    cdef int build = 0
    while build + 1 < usable_builds() and (name == NULL or strcmp(name, ENGINE_BUILDS[build].name)):
        build += 1
    ENGINE_BUILDS[build].fill(engine)
