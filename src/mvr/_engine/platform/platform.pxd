from libc.stdint cimport int64_t


cdef extern from "platform.h" nogil:
    ctypedef void (*platform_task)(void* context, int64_t item, int thread) noexcept nogil

    ctypedef struct platform_mode:
        pass

    void platform_parallel_for(int64_t count, int threads, platform_task task, void* context)
    void platform_watched_for(
        int64_t count, int threads, platform_task task, void (*watch)(void*) noexcept nogil,
        void* context,
    )
    void platform_enter_default_mode(platform_mode* saved)
    int platform_leave_default_mode(const platform_mode* saved, int result)
    int platform_default_threads()
    int platform_quota(const char* memberships, const char* root)
    int platform_has_threads()
    double platform_seconds()
    int platform_vector_level()
