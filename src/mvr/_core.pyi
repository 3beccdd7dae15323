from mvr._input import Floats, Values

OK: int
NOT_CONVERGED: int
NOT_FINITE: int
COLLINEAR: int
CONSTANT_Y: int
EXACT_FIT: int
TOO_FEW_ROWS: int
NO_POSITIVE_SCALE: int
BAD_START: int

LINEAR: int
EXPONENTIAL: int

NO_INTERCEPT: int
ADD_INTERCEPT: int
AUTO_INTERCEPT: int

MAX_PARAMETERS: int
HAS_THREADS: bool

def instruction_sets() -> tuple[str, ...]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...
def default_threads() -> int: ...

class Solution:
    status: int
    iterations: int
    sweeps: float
    loss: float
    ols_loss: float
    singular: bool
    collinear_side: int
    added_constant: tuple[bool, bool]
    has_constant: tuple[bool, bool]
    width: tuple[int, int]
    boundary: list[int]
    dropped: bytes | None
    params: Floats
    working_params: Floats
    unidentified: Floats | None
    se: Floats
    cov: Floats
    basis: Floats
    working_cov: Floats

def fit(
    x: Values,
    y: Values,
    z: Values | None,
    scale: int,
    intercept: int,
    drop_collinear: bool,
    covariance: bool,
    start: Floats | None,
    tolerance: float,
    max_iterations: int,
    threads: int,
) -> Solution: ...
def criterion(
    x: Values, y: Values, z: Values | None, scale: int, params: Floats, threads: int
) -> tuple[int, float, Floats, Floats, Floats]: ...
