"""The one way from input to result: a checked sample, the engine, a specification, the result."""

from __future__ import annotations

from typing import Protocol, TypeVar

from mvr import _core
from mvr._backends.memory import InMemory
from mvr._data.arrays import Argument, Floats, Values, check_aligned, read_parameters
from mvr._data.errors import check_size
from mvr._data.progress import Progress
from mvr._data.sample import Sample
from mvr._data.sparse import LEAST_COLUMNS, for_engine
from mvr._model.options import Options
from mvr._model.specification import Specification, specify, specify_plain
from mvr._model.status import raise_for_status
from mvr._results.build import build_result
from mvr._results.fit import Fit


class _Solved(Protocol):
    @property
    def constants(self) -> tuple[bool, ...]: ...


Solved = TypeVar("Solved", bound=_Solved)
Built = TypeVar("Built", covariant=True)


class Backend(Protocol[Solved, Built]):
    """Where the rows are."""

    def prepare(self, options: Options) -> Sample:
        """Check the rows, leave out the missing ones, and group them for the covariance."""

    def solve(self, options: Options, progress: Progress | None) -> Solved:
        """Run the engine, and put any refusal of its into words."""

    def build(
        self, spec: Specification, solution: Solved, options: Options, progress: Progress | None
    ) -> Built:
        """Make the result, with any covariance that comes from refits."""


def run(backend: Backend[Solved, Built], options: Options, progress: bool) -> Built:
    display = Progress() if progress else None
    sample = backend.prepare(options)
    solution = backend.solve(options, display)
    spec = specify(options, sample, solution.constants)
    return backend.build(spec, solution, options, display)


def run_plain(X: Values, y: Values, options: Options, named: Sample | None = None) -> Fit:
    """The same steps for X and y alone, where at small sizes reading would cost the most."""
    rows, columns = X.shape
    check_size(rows, columns, columns)
    arrays = (X, y, None, None, None)
    if columns >= LEAST_COLUMNS:
        arrays = for_engine(arrays)
    solution = _core.fit(options.plan, arrays, None, None, None, None)
    if not solution.has_estimate:
        raise_for_status(solution, named or Sample(Argument("X", X), Argument("y", y), None))
    names = () if named is None else (named.x.columns, named.y.columns)
    return build_result(specify_plain(options, columns, solution.constants, *names), solution)


def run_named(x: Argument, y: Argument, options: Options) -> Fit:
    check_aligned(x, y)
    return run_plain(x.values, y.values, options, Sample(x, y, None))


def read_start(start: object) -> Floats | None:
    if start is None:
        return None
    return read_parameters(start.params if isinstance(start, Fit) else start, "start")


def in_memory(sample: Sample, start: Floats | None) -> Backend[_core.Solution, Fit]:
    if not sample.absorb:
        return InMemory(sample, start)
    from mvr._backends.absorbing import Absorbing

    return Absorbing(sample, start)
