#!/usr/bin/env bash
# Check the C library as another project gets it: installed alone into a prefix that is then moved,
# as a Meson subproject, and under programs that were built with earlier releases.
# It needs Debian, and root if Go is yet to be installed.
# With WORK set to a folder, the builds are kept there for the next run.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=${WORK:-$(mktemp -d)}
mkdir -p "$work" && cd "$work" && work=$PWD
trap '[[ -n ${WORK:-} ]] || rm -rf "$work"' EXIT
examples=$root/examples/embedding
released=(e8dee6a fc446c2 5b941d7 d0b1af2)

step() { echo "== $*"; }
quietly() { "$@" > log 2>&1 || { cat log; exit 1; }; }

python3 -m venv venv
# shellcheck disable=SC1091
source venv/bin/activate
pip install --quiet meson-python cython ninja 'cmake==3.28.*' pkgconf numpy scipy
hash go 2> /dev/null || { apt-get update -qq && apt-get install -y -qq --no-install-recommends golang-go; }

# The answers come from the first release, so they also show that the numbers have not changed.
# It had no jackknife, which is the default that the C example gets.
step the earlier releases
for commit in "${released[@]}"; do
    [[ -d $commit/site ]] && continue
    mkdir -p $commit && git -C "$root" archive $commit | tar -x -C $commit
    quietly pip install --no-deps --no-build-isolation --target $commit/site ./$commit \
        -Csetup-args=-Doptimization=1
done
prints_what_python_does() {
    "$2" "$root/examples/engel.csv" > printed
    PYTHONPATH=e8dee6a/site "$work/venv/bin/python" - "$1" "$root/examples/engel.csv" <<'PYTHON'
import sys, mvr, numpy as np
x, y = np.loadtxt(sys.argv[2], delimiter=",", skiprows=1).T
params, se = np.loadtxt("printed").T
fit = mvr.fit(x, y) if sys.argv[1] == "c" else mvr.fit(x, y, mvr.Power(1.5), cov="HC1")
jackknife = [18.6829069, 0.0252682013, 9.8265824, 0.0138418167]
np.testing.assert_allclose(params, fit.params, rtol=1e-6)
np.testing.assert_allclose(se, jackknife if sys.argv[1] == "c" else fit.se, rtol=1e-6)
PYTHON
}

step install into a prefix, and move it
rm -rf first moved
quietly meson setup --reconfigure build "$root" --prefix "$work/first"
quietly meson install -C build
mv first moved
readelf -d moved/lib/libmvr.so | grep -F '[libmvr.so.0]'
cmp "$root/LICENSE" moved/share/licenses/mvr/LICENSE
if grep -rIl "$work" moved || nm -u moved/lib/libmvr.{a,so} 2> /dev/null | grep -E ' _?Py'; then
    echo "the prefix names its first place, or needs Python"
    exit 1
fi

# Only the native programs out of the Python packages, and the system's compiler.
rm -rf bin && mkdir bin
ln -s "$(python -c 'import cmake; print(cmake.CMAKE_BIN_DIR)')/cmake" "$work/venv/bin/ninja" bin/
ln -s "$(python -c 'import pkgconf; print(pkgconf.get_executable())')" bin/pkg-config
for name in cc c++ as ld ar sh uname; do ln -s "$(command -v $name)" bin/; done
without_python() { env -i PATH="$work/bin" PKG_CONFIG_PATH="$work/moved/lib/pkgconfig" "$@"; }
is_linked() {
    local found=static
    [[ $(readelf -d "$2") != *libmvr.so* ]] || found=shared
    [[ $found == "$1" ]]
}

for language in c cpp; do
    for kind in shared static; do
        step "$language, $kind, by pkg-config and by CMake"
        compiler=cc package=mvr static=OFF
        [[ $language == c ]] || compiler="c++ -std=c++17"
        [[ $kind == shared ]] || package=mvr-static static=ON
        rm -rf by_cmake
        # shellcheck disable=SC2046,SC2086
        without_python $compiler "$examples/$language/fit.$language" -o fit \
            $(without_python pkg-config --cflags --libs $package)
        quietly without_python cmake -G Ninja -S "$examples/$language" -B by_cmake \
            -DCMAKE_PREFIX_PATH="$work/moved" -DSTATIC=$static
        quietly without_python cmake --build by_cmake
        for program in ./fit by_cmake/fit; do
            is_linked $kind $program
            prints_what_python_does $language $program
        done
    done
done

step Go, and CMake by pkg-config, both static
quietly without_python CC=cc GOCACHE="$work/go" GOPATH="$work/go" bin/sh -c \
    "cd '$examples/go' && '$(command -v go)' build -a -buildvcs=false -o '$work/fit'"
rm -rf by_pkg_config && mkdir by_pkg_config
cat > by_pkg_config/CMakeLists.txt <<CMAKE
cmake_minimum_required(VERSION 3.16)
project(fit C)
find_package(PkgConfig REQUIRED)
pkg_check_modules(mvr REQUIRED IMPORTED_TARGET mvr-static>=0.4)
add_executable(fit "$examples/c/fit.c")
target_link_libraries(fit PRIVATE PkgConfig::mvr)
CMAKE
quietly without_python cmake -G Ninja -S by_pkg_config -B by_pkg_config
quietly without_python cmake --build by_pkg_config
for program in ./fit by_pkg_config/fit; do
    is_linked static $program
    prints_what_python_does c $program
done

step a CMake project that installs the library beside its program
rm -rf bundling bundle && cp -r "$examples/c" bundling
echo 'install(TARGETS fit)
install(IMPORTED_RUNTIME_ARTIFACTS mvr::mvr DESTINATION lib)' >> bundling/CMakeLists.txt
quietly cmake -G Ninja -S bundling -B bundling/build -DCMAKE_PREFIX_PATH="$work/moved" \
    -DCMAKE_INSTALL_PREFIX="$work/bundle"
quietly cmake --build bundling/build --target install
LD_LIBRARY_PATH=$work/bundle/lib prints_what_python_does c bundle/bin/fit

step programs that were built with the earlier releases
for commit in "${released[@]}"; do
    for language in c cpp; do
        compiler=cc
        [[ $language == c ]] || compiler="c++ -std=c++17"
        $compiler $commit/examples/embedding/$language/fit.$language -I$commit/site/mvr/include \
            -L$commit/site/mvr/lib -lmvr -o fit
        LD_LIBRARY_PATH=$work/moved/lib ldd fit | grep -F "$work/moved/lib/libmvr.so"
        LD_LIBRARY_PATH=$work/moved/lib prints_what_python_does $language ./fit
    done
done

step a Meson subproject, of a parent that asks for fast math
mkdir -p parent/subprojects
cp "$examples"/c/{fit.c,meson.build} parent/
ln -sfn "$root" parent/subprojects/mvr
for kind in shared static; do
    quietly meson setup --reconfigure parent/build parent --force-fallback-for mvr \
        -Dc_args=-ffast-math -Dc_link_args=-ffast-math -Ddefault_library=$kind -Dmvr:instruction_set=baseline
    quietly meson compile -C parent/build
    is_linked $kind parent/build/fit
    prints_what_python_does c parent/build/fit
    sed '5s/,.*/,nan/' "$root/examples/engel.csv" > holed.csv
    [[ $(parent/build/fit holed.csv 2>&1 || true) == *NaN* ]]
done
echo "all passed"
