#!/usr/bin/env bash
# Cross-compile the package for macOS on arm64 and x86-64, and check what the C library exports and
# needs. Nothing is run. Clang and LLVM's Mach-O linker stand in for Apple's, with the system's
# headers from Zig and this machine's Python headers.
# It needs Debian with Python 3.11 or later, and root if Clang is yet to be installed.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

if ! hash clang ld.lld llvm-ar 2> /dev/null; then
    apt-get update -qq
    apt-get install -y -qq --no-install-recommends clang lld llvm
fi
python3 -m venv venv
# shellcheck disable=SC1091
source venv/bin/activate
pip install --quiet meson cython ninja 'ziglang==0.17.*'
libc=$(python -c 'import ziglang; print(ziglang.__path__[0])')/lib/libc
mkdir -p sdk/usr/lib
ln -s "$libc/include/any-darwin-any" sdk/usr/include
# Apple's linker lets arm64 use the list for arm64e, and an older LLVM's does not.
sed 's/arm64e-/arm64-/g; s/arm64e\.[a-z0-9]*-/arm64e-/g' "$libc/darwin/libSystem.tbd" > sdk/usr/lib/libSystem.tbd

api=$(grep -o '^MVR_API[^(]*' "$root/src/mvr/include/mvr.h" | grep -o 'mvr_[a-z_]*$' | sed 's/^/_/' | sort)
for family in aarch64 x86_64; do
    cat > cross.ini <<CROSS
[binaries]
c = ['clang', '--target=${family/aarch/arm}-apple-macos11', '-isysroot', '$work/sdk', '-mlinker-version=609']
c_ld = 'lld'
ar = 'llvm-ar'
strip = 'llvm-strip'
cython = 'cython'
python = '$work/venv/bin/python'

# Clang 14 lacks this type on x86-64. Apple's math.h names it, and mvr does not use it.
[built-in options]
c_args = ['-D_Float16=float']

[host_machine]
system = 'darwin'
cpu_family = '$family'
cpu = '$family'
endian = 'little'
CROSS
    meson setup $family "$root" --cross-file cross.ini -Dpython_package=true \
        -Dpython.allow_limited_api=true -Dwerror=true
    ninja -C $family --quiet
    library=$family/src/mvr/_c_api/libmvr.dylib
    diff <(echo "$api") <(llvm-nm --defined-only --extern-only --just-symbol-name $library | sort)
    diff <(printf '%s\n' @rpath/libmvr.dylib /usr/lib/libSystem.B.dylib) \
        <(llvm-objdump --macho --dylibs-used $library | awk 'NR > 1 { print $1 }' | uniq)
    echo "$family: libmvr.dylib exports the C API and needs only libSystem"
done

# The library alone, whose installed name must not be tied to its prefix.
mkdir bin
ln -s "$(llvm-config --bindir)/llvm-install-name-tool" bin/install_name_tool
ln -s "$(llvm-config --bindir)/llvm-otool" bin/otool
meson setup alone "$root" --cross-file cross.ini --prefix "$work/prefix" -Dinstruction_set=baseline
PATH=$work/bin:$PATH meson install --quiet -C alone
bin/otool -D prefix/lib/libmvr.dylib | grep -x @rpath/libmvr.0.dylib
