#!/usr/bin/env bash
# Build the engine and test_api.c without Python, and run the test on each instruction set.
# Then run test_pool.c too, by default under ThreadSanitizer.
# A processor that lacks one runs its fastest instead.
# It needs Cython and Python's headers. By default GCC builds with both sanitizers; for aarch64:
#   CC=aarch64-linux-gnu-gcc CFLAGS="-O3 -static" RUNNER=qemu-aarch64 tests/c/run.sh
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
source=$root/src/mvr
CC=${CC:-gcc}
pool_flags=${CFLAGS:--O1 -g -fsanitize=thread}
# Instrumented globals would keep Cython's unused module tables, and so Python, in the link.
CFLAGS=${CFLAGS:--O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all --param asan-globals=0}
python_headers=$(python -c 'import sysconfig; print(sysconfig.get_path("include"))')
flags=(-ffunction-sections -fdata-sections -I"$source/_engine/base" -I"$source/_engine/platform"
    -I"$source/include" -I"$python_headers")

build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
cd "$build"

translate() {
    cython -3 -X cdivision=True,auto_pickle=False -I "$root/src" -I "$source/_engine/accelerators" \
        "$source/$1" -o "$2"
}
compile() {
    $CC $CFLAGS "${flags[@]}" -DCYTHON_NO_PYINIT_EXPORT -c "$@"
}
compile_engine() {
    compile build.c -o "$1.o" -DENGINE_BUILD="mvr_private_$1" \
        -D__pyx_module_is_main_mvr___engine__driver__build="is_main_$1" "${@:2}"
}

translate _engine/driver/build.pyx build.c
instruction_sets=(baseline)
if [[ $($CC -dumpmachine) == x86_64* ]]; then
    instruction_sets+=(avx2 avx512)
    compile_engine avx2 -mavx2 -mfma &
    compile_engine avx512 -mavx512f -mavx512dq -mavx512vl -mfma &
fi
compile_engine baseline
translate _c_api/library.pyx library.c
compile library.c -DMVR_VERSION_STRING='"test"'
wait
$CC $CFLAGS "${flags[@]}" "$root/tests/c/test_api.c" "$source"/_engine/platform/*.c ./*.o -o test_api \
    -Wl,--gc-sections,--wrap=malloc,--wrap=calloc,--wrap=realloc -pthread -lm
for name in "${instruction_sets[@]}"; do
    MVR_ISA=$name ${RUNNER:-} ./test_api
done
$CC $pool_flags "${flags[@]}" "$root/tests/c/test_pool.c" "$source"/_engine/platform/*.c -o test_pool \
    -pthread -lm
TSAN_OPTIONS=halt_on_error=1 ${RUNNER:-} ./test_pool
