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
PREDICTIVE: int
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
def has_enough_rows(observations: float, parameters: float) -> bool: ...
def has_enough_groups(count: int, lags: int, are_periods: bool) -> bool: ...
def is_valid_weight(value: float, is_count: bool) -> bool: ...
def find_bad_weight(values: Values, is_count: bool) -> list[int] | None: ...
def meanings() -> dict[int, dict[str, Any]]: ...
def failures() -> dict[int, dict[str, Any]]: ...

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
        droppable: NDArray[np.bool_] | None = ...,
        keeps_added: bool = ...,
        is_resample: bool = ...,
        absorbed: Factors | None = ...,
        rounding: tuple[Floats | None, Floats | None] | None = ...,
    ) -> None: ...

class Field:
    name: str
    axes: str
    dtype: np.dtype[Any]

FIELDS: dict[str, Field]

class Output:
    def __getattr__(self, name: str) -> Any: ...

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
    def influence(self, arrays: _Arrays, record: object) -> tuple[Floats, NDArray[np.uint8]]: ...

_Message: TypeAlias = tuple[bytes | None, ...]
_Arrays: TypeAlias = tuple[Values | None, ...]

def fit(
    plan: Plan,
    arrays: _Arrays,
    start: Floats | None,
    groupings: Sequence[Grouping] | None,
    progress: Progress | None,
    remote: object,
) -> Output: ...
def fit_many(
    plan: Plan,
    arrays: _Arrays,
    count: int,
    start: Floats | None,
    groupings: Sequence[Grouping] | None,
    progress: Progress | None,
    starts: NDArray[np.int64] | None = ...,
) -> Output: ...
def sweep(
    plan: Plan, arrays: _Arrays, message: _Message, grouping: Grouping | None
) -> tuple[Floats, Sequence[int], Floats]: ...
def grouped_reply(message: _Message, summed: Floats, products: Floats, groups: int) -> Floats: ...
def criterion(
    plan: Plan, arrays: _Arrays, params: Floats
) -> tuple[int, float, Floats, Floats, Floats]: ...
def scores(plan: Plan, arrays: _Arrays, constants: Sequence[bool], params: Floats) -> Floats: ...
def demean(plan: Plan, arrays: _Arrays) -> tuple[Floats, Floats, Floats, bool, int, bool]: ...
def effect_leverages(
    factors: Factors, weights: Values | None, counts: Values | None, shrunk: bool, for_tests: bool
) -> dict[str, Any]: ...
def own_shares(factors: Factors, totals: Floats) -> Floats: ...
def connect_levels(
    codes: NDArray[np.int32], count: int, others: NDArray[np.int32], other_count: int
) -> tuple[int, NDArray[np.int32]]: ...
def sort_by_level(codes: NDArray[np.int64], count: int) -> NDArray[np.int64]: ...
