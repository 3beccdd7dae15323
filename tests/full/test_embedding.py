"""Build each example against the installed package, away from the source tree."""

import ctypes
import io
import os
import re
import runpy
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import with_constant
from samples import ROOT, engel, mild_sample

import mvr
from mvr import _core

EXAMPLES = ROOT / "examples" / "embedding"
ENGEL = ROOT / "examples" / "engel.csv"

pytestmark = pytest.mark.skipif(
    Path(mvr.__file__).is_relative_to(ROOT / "src"), reason="needs a wheel, not an editable install"
)
needs_library = pytest.mark.skipif(not _core.HAS_LIBRARY, reason="built with -Dlibmvr=false")
CC, CXX = (next(filter(shutil.which, names), None) for names in [("cc", "gcc"), ("c++", "g++")])
needs_compiler = pytest.mark.skipif(not CC, reason="needs a C compiler that runs on this system")


def run(*command, cwd=None, **environment):
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    if sys.platform == "win32" and _core.HAS_LIBRARY:  # which has no run-time path
        path += os.pathsep + str(Path(mvr.get_library()).parent)
    done = subprocess.run(
        [shutil.which(command[0], path=path) or command[0], *command[1:]],
        cwd=cwd,
        env={**os.environ, "PATH": path, **environment},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(example, folder, *options):
    source, site = shutil.copytree(example, folder / "source"), folder / "site"
    options += "--no-build-isolation", "--no-deps", "--target", site
    run(sys.executable, "-m", "pip", "install", *options, source)
    return site


def pkg_config_path():
    return {"PKG_CONFIG_PATH": str(Path(mvr.get_library()).parent / "pkgconfig")}


def assert_prints(program, fit, rtol):
    printed = np.loadtxt(io.StringIO(run(program, ENGEL)))
    assert_allclose(printed.T, [fit.params, fit.se], rtol=rtol)


@needs_library
@needs_compiler
def test_c_program(tmp_path):
    assert run("pkg-config", "--modversion", "mvr", **pkg_config_path()).strip() == mvr.__version__
    flags = run("pkg-config", "--cflags", "--libs", "mvr", **pkg_config_path()).split()
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    run(CC, *strict, shutil.copy(EXAMPLES / "c/fit.c", tmp_path), *flags, "-o", tmp_path / "fit")
    assert_prints(tmp_path / "fit", mvr.fit(engel().income, engel().foodexp), 1e-12)
    if sys.platform == "linux":
        needed = [line.split()[0] for line in run("ldd", tmp_path / "fit").splitlines()]
        assert "libmvr.so" in needed
        assert not [name for name in needed if "python" in name or "omp" in name]


@needs_library
@needs_compiler
def test_c_program_linked_statically_by_pkgconfs_entry_point(tmp_path):
    flags = run(sys.executable, "-m", "pkgconf", "--cflags", "--libs", "mvr-static").split()
    run(CC, EXAMPLES / "c/fit.c", *flags, "-o", tmp_path / "fit")
    assert_prints(tmp_path / "fit", mvr.fit(engel().income, engel().foodexp), 1e-12)
    if sys.platform == "linux":
        assert "libmvr" not in run("ldd", tmp_path / "fit")


@needs_library
@pytest.mark.skipif(not CXX, reason="needs a C++ compiler that runs on this system")
def test_cpp_program_with_cmake(tmp_path):
    source, build = shutil.copytree(EXAMPLES / "cpp", tmp_path / "source"), tmp_path / "build"
    prefix = f"-DCMAKE_PREFIX_PATH={Path(mvr.__file__).parent}"
    run("cmake", "-G", "Ninja", "-S", source, "-B", build, prefix)
    run("cmake", "--build", build)
    expected = mvr.fit(engel().income, engel().foodexp, mvr.Power(1.5), cov="HC1")
    assert_prints(build / "fit", expected, 1e-8)


@needs_library
@needs_compiler
def test_a_package_that_links_mvr_statically_runs_without_it(tmp_path):
    site = install(EXAMPLES / "static", tmp_path)
    code = f"""
import bands, csv, importlib.util
from array import array
assert importlib.util.find_spec("mvr") is None
_, *rows = csv.reader(open({str(ENGEL)!r}))
x, y = (array("d", map(float, column)) for column in zip(*rows))
for mean, sd in bands.predict(x, y, array("d", [0, 1000, 9000])):
    print(mean, sd)
"""
    printed = np.loadtxt(io.StringIO(run(sys.executable, "-S", "-c", code, PYTHONPATH=str(site))))
    fit, new = mvr.fit(engel().income, engel().foodexp, cov=None), [0, 1000, 9000]
    assert_allclose(printed.T, [fit.predict(new), fit.predict_std(new)], rtol=1e-10)
    if sys.platform == "linux":
        (module,) = site.glob("*.so")
        assert "mvr" not in run("nm", "-D", module).replace(str(module), "")
        assert "NODELETE" in run("readelf", "-d", module)


@needs_library
@needs_compiler
@pytest.mark.skipif(sys.platform != "linux" or not _core.HAS_OPENMP, reason="needs GNU's C library")
def test_a_host_with_its_own_modes_signals_loops_and_small_stacks(tmp_path):
    flags = run("pkg-config", "--cflags", "--libs", "mvr", **pkg_config_path()).split()
    run(CC, "-fopenmp", ROOT / "tests/c/test_host.c", *flags, "-lm", "-o", tmp_path / "host")
    for name in _core.instruction_sets():
        assert " 0 failed" in run(tmp_path / "host", MVR_ISA=name)


@needs_library
@pytest.mark.skipif(sys.platform != "linux", reason="reads ELF symbols")
def test_every_name_in_the_static_library_starts_with_mvr():
    archive = Path(mvr.get_library()).with_suffix(".a")
    lines = run("nm", "--extern-only", "--defined-only", archive).splitlines()
    assert {line.split()[-1][:4] for line in lines if len(line.split()) == 3} == {"mvr_"}


@needs_library
@pytest.mark.skipif(sys.platform != "linux", reason="reads ELF symbols")
def test_library_exports_only_its_api_and_imports_no_python():
    def symbols(which):
        return {line.split()[-1] for line in run("nm", "-D", which, mvr.get_library()).splitlines()}

    api = "version status_message options_defaults workspace_new workspace_free"
    api += " fit covariance criterion predict quantiles flag_name"
    assert symbols("--defined-only") == {f"mvr_{name}" for name in api.split()}
    unwanted = ("Py", "_Py", "printf", "fprintf", "puts", "exit", "abort")
    assert not [name for name in symbols("--undefined-only") if name.startswith(unwanted)]


@needs_library
def test_version():
    version = ctypes.CDLL(mvr.get_library()).mvr_version
    version.restype = ctypes.c_char_p
    assert version().decode() == mvr.__version__
    description = Path(mvr.get_library()).parent / "pkgconfig/mvr.pc"
    assert f"Version: {mvr.__version__}" in description.read_text().splitlines()
    header = Path(mvr.get_include(), "mvr.h").read_text()
    assert ".".join(re.findall(r"#define MVR_VERSION_[A-Z]+ (\d+)", header)) == mvr.__version__
    licence = Path(mvr.__file__).parent / "share/licenses/mvr/LICENSE"
    assert licence.read_text() == (ROOT / "LICENSE").read_text()


@needs_library
@needs_compiler
@pytest.mark.skipif(
    sys.platform != "linux" or not _core.HAS_OPENMP, reason="needs /proc and threads"
)
def test_a_module_that_started_threads_is_not_unloaded(tmp_path):
    flags = run("pkg-config", "--cflags", "--libs", "mvr-static", **pkg_config_path()).split()
    assert not [flag for flag in flags if flag.startswith(("-l:", "-Wl,"))]
    run(CC, "-shared", "-fPIC", ROOT / "tests/c/plugin.c", *flags, "-o", tmp_path / "plugin.so")
    code = f"""
import ctypes, _ctypes
for threads in 1, 2:
    plugin = ctypes.CDLL({str(tmp_path / "plugin.so")!r})
    assert plugin.fit_on(threads) == 0
    _ctypes.dlclose(plugin._handle)
    print("plugin.so" in open("/proc/self/maps").read())
"""
    assert run(sys.executable, "-c", code).split() == ["False", "True"]


@needs_library
def test_numba_loop(tmp_path):
    example = runpy.run_path(shutil.copy(EXAMPLES / "numba/expanding.py", tmp_path))
    X, y = mild_sample(0, 400)
    params, se = example["expanding"](np.asfortranarray(X), y, [200, 400])
    fits = [mvr.fit(X[:n], y[:n]) for n in (200, 400)]
    assert_array_equal([params, se], [[fit.params for fit in fits], [fit.se for fit in fits]])


@needs_compiler
def test_cython_package(tmp_path, monkeypatch):
    site = install(EXAMPLES / "cython", tmp_path, "-Csetup-args=-Doptimization=0")  # builds sooner
    monkeypatch.syspath_prepend(site)
    from rolling_mvr import rolling

    X, y = mild_sample(0, 150)
    fits = [mvr.fit(X[i : i + 100], y[i : i + 100], "exp", cov="HC1") for i in range(51)]
    *results, scales = rolling(with_constant(X), y, 100)
    assert_allclose(scales, [fit.predict_std(X[[i + 99]])[0] for i, fit in enumerate(fits)], 1e-6)
    for found, name in zip(results, ["params", "se", "loss"], strict=True):
        assert_allclose(found, [getattr(fit, name) for fit in fits], rtol=1e-6)
    with pytest.raises(ValueError, match="window 0: y is constant"):
        rolling(with_constant(X), 0 * y, 100)
