from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mvr._backends.panel import Factors
from mvr._common.progress import Progress
from mvr._data.arrays import Floats, Values
from mvr._data.sample import Grouping
from mvr._model.scales import ScaleFunction

OK: int
NOT_CONVERGED: int
NOT_FINITE: int
COLLINEAR: int
CONSTANT_Y: int
EXACT_FIT: int
TOO_FEW_ROWS: int
NO_POSITIVE_SCALE: int
BAD_START: int
BAD_SCALE: int
FIRST_STEP_ON_BOUNDARY: int

LINEAR: int
EXPONENTIAL: int
POWER: int
SOFTPLUS: int
CUSTOM: int

NO_COVARIANCE: int
HC0: int
HC1: int
HC3: int
CLUSTER: int
HAC: int
JACKKNIFE: int

NO_INTERCEPT: int
ADD_INTERCEPT: int
AUTO_INTERCEPT: int

ACCELERATORS: dict[str, int]
NOT_IDENTIFIED: float
VANISHED: float
SHAPE_POINTS: int
OF_MEAN: int
OF_STD: int
OUTSIDE_DOMAIN: int
NO_ERROR: int
MAX_WORKING_SET: int
MAX_FACTORS: int
MAX_PARAMETERS: int
MAXIMA: int
HAS_THREADS: bool
HAS_OPENMP: bool
HAS_LIBRARY: bool

def instruction_sets() -> tuple[str, ...]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...
def number_items(labels: Any) -> tuple[Any, Any]: ...
def number_objects(labels: Any) -> tuple[Any, Any]: ...
def compress(matrix: Any, room: int) -> Any: ...
def full_columns(indices: Any, starts: Any, columns: int) -> Any: ...
def cpu_quota(memberships: Any, root: Any) -> int: ...
def default_threads() -> int: ...

class Plan:
    def __init__(
        self,
        scale: ScaleFunction,
        *,
        intercept: tuple[int, int] = ...,
        drop_collinear: bool = ...,
        efficient: bool = ...,
        covariance: int = ...,
        assume: int = ...,
        tolerance: float = ...,
        max_iterations: int = ...,
        threads: int = ...,
        disabled: int = ...,
        forced: int = ...,
        compare: bool = ...,
        shrink: bool = ...,
        rounds: bool = ...,
        keeps_added: bool = ...,
        is_resample: bool = ...,
        absorbed: Factors | None = ...,
        rounding: tuple[Floats | None, Floats | None] | None = ...,
    ) -> None: ...

class Solution:
    status: int
    has_estimate: bool
    converged: bool
    unremarkable: bool
    nobs: int
    effective_rows: float
    kurtosis: float
    residual_share: float
    iterations: int
    sweeps: float
    hessians: float
    loss: float
    ols_loss: float
    flat: int
    singular: bool
    constants: tuple[bool, bool, bool, bool]
    width: tuple[int, int]
    collinear: tuple[int, Floats]
    boundary: Sequence[int]
    dropped: NDArray[np.bool_]
    params: Floats
    working_params: Floats
    unidentified: Floats
    se: Floats
    degrees: Floats | None
    cov: Floats
    basis: Floats
    working_cov: Floats
    bread: Floats
    first_params: Floats | None
    correction: Floats | None
    lone: int
    lower_loss: float
    swamped: bool
    zero_errors: tuple[int, int]
    influential: Sequence[int]
    two_valued: bool
    scale_range: Floats
    shrinkage: Floats | None
    predictive: Floats
    mean_root: Floats | None
    scale_root: Floats | None
    rounds: int
    unsettled: bool
    added: Floats | None
    effects: Floats
    effects_unsolved: bool
    gram_chols: tuple[Floats, Floats]
    comparison: Floats | None
    score_statistic: float | None
    def relations(self, side: int) -> Floats: ...

class Predictor:
    def __init__(
        self,
        scale: ScaleFunction,
        sizes: tuple[int, int],
        constants: tuple[bool, bool],
        params: Floats,
        limits: Floats | Sequence[float],
        predictive: Floats | None = ...,
        mean_root: Floats | None = ...,
        scale_root: Floats | None = ...,
        basis: Floats | None = ...,
        working_cov: Floats | None = ...,
        unidentified: Floats | None = ...,
        degrees: Floats | None = ...,
    ) -> None: ...
    def predict(
        self, x: Any, z: Any, which: NDArray[np.int64] | None = ..., interval: int = ...
    ) -> tuple[Any, Any, Any, Any, NDArray[np.uint8] | None]: ...
    def quantiles(
        self,
        x: Any,
        z: Any,
        shares: Floats,
        which: NDArray[np.int64] | None = ...,
        effects: Floats | None = ...,
        from_mean: bool = ...,
    ) -> tuple[Floats, NDArray[np.uint8] | None]: ...

class Batch:
    reports: NDArray[np.void]
    def boundary(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]: ...
    def stacked(self, name: str, *shape: int) -> Any: ...

_Message: TypeAlias = tuple[bytes | None, ...]
_Arrays: TypeAlias = tuple[Values | None, ...]

def fit(
    plan: Plan,
    arrays: _Arrays,
    start: Floats | None,
    groupings: Sequence[Grouping] | None,
    progress: Progress | None,
    remote: object,
) -> Solution: ...
def fit_many(
    plan: Plan,
    arrays: _Arrays,
    count: int,
    start: Floats | None,
    groupings: Sequence[Grouping] | None,
    progress: Progress | None,
    starts: NDArray[np.int64] | None = ...,
) -> Batch: ...
def sweep(
    plan: Plan, arrays: _Arrays, message: _Message, grouping: Grouping | None
) -> tuple[Floats, Sequence[int], Floats]: ...
def grouped_reply(message: _Message, summed: Floats, products: Floats, groups: int) -> Floats: ...
def criterion(
    plan: Plan, arrays: _Arrays, params: Floats
) -> tuple[int, float, Floats, Floats, Floats]: ...
def scores(plan: Plan, arrays: _Arrays, constants: Sequence[bool], params: Floats) -> Floats: ...
def demean(plan: Plan, arrays: _Arrays) -> tuple[Floats, Floats, Floats, bool, int, bool]: ...
def connect_levels(
    codes: NDArray[np.int32], count: int, others: NDArray[np.int32], other_count: int
) -> tuple[int, NDArray[np.int32]]: ...
def sort_by_level(codes: NDArray[np.int64], count: int) -> NDArray[np.int64]: ...
