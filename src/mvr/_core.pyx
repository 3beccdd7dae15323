"""The Python bindings of the engine. Callers pass arrays that are already checked.

The mathematics is typed Cython in the folder _engine, which is compiled once for each instruction
set. This module picks one of those builds, and the files of _bindings call it. Under _engine:

loss, gradient, Hessian   kernels/derivatives.pxd has a row's terms, and the formulas
scale functions           base/scales.pxd
sums over the rows        kernels/block.pxd for one block, sources/sweep.pxd for all of them
the solver                solve/solver.pxd: a start, damped Newton, then the barrier
Newton step               solve/state.pxd finds it, solve/newton.pxd has the line search
barrier                   solve/barrier.pxd
sandwich                  covariance/sandwich.pxd, from covariance/bread.pxd and covariance/meat.pxd
jackknife                 covariance/jackknife.pxd, with covariance/degrees.pxd for its tests
ways to need less time    accelerators/choice.pxd
a fit from start to end   driver/fit.pxd
what is amiss with it     sources/validate.pxd before, and driver/judge.pxd after
prediction                predictive/prediction.pxd
tolerances                base/tuning.pxd
"""

import os

import numpy as np

from mvr._engine.base cimport tuning, types
from mvr._engine.driver.dispatch cimport ENGINE_BUILDS, load_engine, usable_builds
from mvr._engine.driver.entry cimport Engine
from mvr._engine.platform.platform cimport (
    platform_default_threads,
    platform_has_threads,
    platform_quota,
    platform_seconds,
)


cdef extern from *:
    const bint BUILDS_LIBRARY, LINKS_OPENMP

OK = types.OK
NOT_CONVERGED = types.NOT_CONVERGED
NOT_FINITE = types.NOT_FINITE
COLLINEAR = types.COLLINEAR
CONSTANT_Y = types.CONSTANT_Y
EXACT_FIT = types.EXACT_FIT
TOO_FEW_ROWS = types.TOO_FEW_ROWS
NO_POSITIVE_SCALE = types.NO_POSITIVE_SCALE
BAD_START = types.BAD_START
BAD_SCALE = types.BAD_SCALE
FIRST_STEP_ON_BOUNDARY = types.FIRST_STEP_ON_BOUNDARY

LINEAR = types.LINEAR
EXPONENTIAL = types.EXPONENTIAL
POWER = types.POWER
SOFTPLUS = types.SOFTPLUS
CUSTOM = types.CUSTOM

NO_COVARIANCE = types.NO_COVARIANCE
HC0 = types.HC0
HC1 = types.HC1
HC3 = types.HC3
CLUSTER = types.CLUSTER
HAC = types.HAC
JACKKNIFE = types.JACKKNIFE

NO_INTERCEPT = types.NO_INTERCEPT
ADD_INTERCEPT = types.ADD_INTERCEPT
AUTO_INTERCEPT = types.AUTO_INTERCEPT

ACCELERATORS = {
    "pilot": types.PILOT,
    "working set": types.WORKING_SET,
    "BFGS": types.BFGS,
    "repeated rows": types.REPEATED_ROWS,
}

NOT_IDENTIFIED = tuning.NOT_IDENTIFIED
VANISHED = tuning.VANISHED
MAX_WORKING_SET = tuning.MAX_WORKING_SET
MAX_FACTORS = types.MAX_FACTORS
MAX_PARAMETERS = types.MAX_PARAMETERS
HAS_THREADS = bool(platform_has_threads())
HAS_OPENMP = bool(LINKS_OPENMP)
HAS_LIBRARY = bool(BUILDS_LIBRARY)

cdef Engine engine
cdef str engine_name
cdef object empty = np.empty


def instruction_sets():
    """The builds of the engine that this processor can run, the fastest last."""
    return tuple([ENGINE_BUILDS[build].name.decode() for build in range(usable_builds())])


def instruction_set():
    return engine_name


def use_instruction_set(str name):
    global engine_name
    if name not in instruction_sets():
        raise ValueError(f"MVR_ISA is {name!r}; this machine runs {instruction_sets()}")
    load_engine(&engine, name.encode())
    engine_name = name


def default_threads():
    return platform_default_threads()


def cpu_quota(memberships, root):
    return platform_quota(os.fsencode(memberships), os.fsencode(root))


if not usable_builds():
    raise ImportError("this processor cannot run this mvr; build it without -Dinstruction_set")
use_instruction_set(os.environ.get("MVR_ISA") or instruction_sets()[-1])

include "_bindings/call.pxi"
include "_bindings/fields.pxi"
include "_bindings/output.pxi"
include "_bindings/rules.pxi"
include "_bindings/remote.pxi"
include "_bindings/single.pxi"
include "_bindings/batch.pxi"
include "_bindings/prediction.pxi"
include "_bindings/absorbed.pxi"
include "_bindings/sparse.pxi"
include "_bindings/input.pxi"
