/* What the C tests share. */
#include <stdint.h>
#include <stdio.h>

static int passed, failed;

#define CHECK(condition) record(condition, #condition, __LINE__)
static inline void record(int holds, const char *text, int line) {
    __atomic_add_fetch(holds ? &passed : &failed, 1, __ATOMIC_RELAXED);
    if (!holds) printf("line %d: %s\n", line, text);
}

/* The exit status. */
static inline int report(void) {
    printf("%d passed, %d failed\n", passed, failed);
    return failed > 0;
}

static inline double uniform(uint64_t *state) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return (double)(*state >> 11) * 0x1p-53;
}
