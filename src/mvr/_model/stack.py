"""The estimates of a batch, as arrays with a leading axis for the fits.

Every fit has the layout of one that dropped no column. A dropped column's coefficient is NaN. In
working coordinates beta and gamma each start in their usual place, and zeros fill the rest.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._common.errors import listing
from mvr._data.arrays import Floats, Mask
from mvr._data.by import Keys
from mvr._model.estimates import AnyEstimates, Estimates, frozen, with_nan_at
from mvr._model.specification import Specification

Arrays = dict[str, NDArray[Any]]
Places = dict[str, NDArray[np.intp]]

# The axes of each array of Estimates: "p" for the caller's parameters and "q" for the working
# ones; "x" and "k" for those of beta alone, and "z" and "m" for gamma's; and "u" for the directions
# that have no error.
AXES = {
    **dict.fromkeys(("params", "first_params", "se", "degrees"), "p"),
    **dict.fromkeys(("working_cov", "bread", "correction", "shrinkage"), "qq"),
    **{"working_params": "q", "cov": "pp", "basis": "pq", "unidentified": "uq"},
    **{"mean_root": "xk", "scale_root": "zm"},
}
ROWS = "scale_range", "predictive"  # of a length that is the same for any fit
# Each fit's single numbers, by their names in Estimates, with their types.
NUMBERS = {
    **dict.fromkeys(("nobs", "iterations", "rounds"), int),
    **dict.fromkeys(("loss", "ols_loss", "effective_rows", "kurtosis", "residual_share"), float),
    **dict.fromkeys(("unsettled", "two_valued"), bool),
}
PREDICTIVE = 4 + _core.SHAPE_POINTS
_NAN_IF_DROPPED = "params", "first_params", "se", "degrees", "cov"


class RowLists(NamedTuple):
    """Some of the rows of each fit, one fit's after another's."""

    rows: NDArray[np.int64]
    starts: NDArray[np.int64]

    @classmethod
    def of(cls, fits: Any, rows: Any, count: int) -> RowLists:
        """From each row's fit, in order."""
        starts = np.searchsorted(fits, np.arange(count + 1))
        return cls(np.asarray(rows, np.int64), starts.astype(np.int64))

    def own(self, i: int) -> NDArray[np.int64]:
        return self.rows[self.starts[i] : self.starts[i + 1]]

    def take(self, chosen: Any) -> RowLists:
        counts = np.diff(self.starts)[chosen]
        starts = np.append(0, np.cumsum(counts))
        shifts = np.repeat(self.starts[:-1][chosen] - starts[:-1], counts)
        return RowLists(self.rows[np.arange(starts[-1]) + shifts], starts)


def whole(spec: Specification) -> Specification:
    """With no column dropped."""
    return spec._replace(x=spec.x._replace(dropped=()), z=spec.z._replace(dropped=()))


def dropped_by(spec: Specification) -> Mask:
    """For each parameter of the whole layout."""
    flags = [
        np.isin(np.arange(-side.added_constant, side.inputs), side.dropped)
        for side in (spec.x, spec.z)
    ]
    return np.concatenate(flags)


def _places(k: int, dropped: Mask, directions: int) -> Places:
    """Where a fit's own entries lie along each kind of axis. `k` is the whole size of beta."""
    p, z = np.flatnonzero(~dropped), np.flatnonzero(~dropped[k:])
    q = np.append(np.arange(len(p) - len(z)), k + np.arange(len(z)))
    of_mean = {"x": p[: len(p) - len(z)], "k": q[: len(p) - len(z)]}
    return {"p": p, "q": q, "z": z, "m": np.arange(len(z)), "u": np.arange(directions)} | of_mean


def _blank(name: str, count: int, k: int, size: int, directions: int) -> Floats:
    lengths = {"p": size, "q": size, "x": k, "k": k, "z": size - k, "m": size - k, "u": directions}
    return np.zeros((count, *map(lengths.__getitem__, AXES[name])))


def _blot_out(arrays: Arrays, solved: Mask) -> None:
    absent = arrays["dropped"] | ~solved[:, None]
    for name in arrays.keys() & _NAN_IF_DROPPED:
        arrays[name][absent] = np.nan
    if "cov" in arrays:
        arrays["cov"].transpose(0, 2, 1)[absent] = np.nan
    for name in "loss", "ols_loss":
        arrays[name][~solved] = np.nan


def _widths(reports: NDArray[np.void], solved: Mask) -> Iterator[tuple[Mask, int, int]]:
    """The fits that kept so many columns of the mean, and of the scale."""
    keys = reports["width"] @ [_core.MAX_PARAMETERS + 2, 1]
    for key in np.unique(keys[solved]).tolist():
        yield solved & (keys == key), *divmod(key, _core.MAX_PARAMETERS + 2)


def arrays_of_batch(spec: Specification, batch: _core.Batch, solved: Mask) -> Arrays:
    """Where no fit dropped a column, most are views of the engine's own records."""
    reports, k, size = batch.reports, spec.x.size, spec.x.size + spec.z.size
    arrays: Arrays = {}
    for name, kind in NUMBERS.items():
        arrays[name] = reports["observations" if name == "nobs" else name].astype(kind)
    arrays |= {name: reports[name].copy() for name in ROWS}
    if spec.cov.name:
        arrays["score_statistic"] = np.where(solved, reports["score_statistic"], np.nan)
    arrays["directions"] = np.where(solved, reports["unidentified"], 0)
    arrays["dropped"] = batch.stacked("dropped", size) & solved[:, None]
    directions, drops = int(arrays["directions"].max()), arrays["dropped"].any()

    def view(name: str, x: int, z: int) -> Any:
        lengths = {"p": size, "q": x + z, "x": k, "k": x, "z": size - k, "m": z, "u": directions}
        return batch.stacked(name, *map(lengths.__getitem__, AXES[name]))

    for name, axes in AXES.items():
        if (array := view(name, k, size - k)) is None:
            continue
        if drops and set(axes) != {"p"}:
            array = _blank(name, len(reports), k, size, directions)
            for fits, x, z in _widths(reports, solved):
                places = _places(k, np.zeros(size, bool), directions)
                places |= {"q": np.r_[:x, k : k + z], "k": np.arange(x), "m": np.arange(z)}
                array[np.ix_(fits, *map(places.__getitem__, axes))] = view(name, x, z)[fits]
        arrays[name] = array
    arrays["unidentified"][np.arange(directions) >= arrays["directions"][:, None]] = 0
    if drops:
        sizes = [side.inputs * (side.inputs + 1) for side in (spec.x, spec.z)]
        is_shared = spec.z.argument == "X"
        flat = batch.stacked("relations", sizes[0] if is_shared else sum(sizes))
        parts = (flat, flat) if is_shared else np.hsplit(flat, sizes[:1])
        for name, side, part in zip("xz", (spec.x, spec.z), parts, strict=True):
            arrays[f"{name}_relations"] = part.reshape(len(flat), side.inputs, side.inputs + 1)
    _blot_out(arrays, solved)
    return arrays


def arrays_of_fits(
    spec: Specification, fits: Sequence[tuple[Specification, AnyEstimates] | None]
) -> Arrays:
    """Up to format 3, a batch was saved as its single fits. None stands for one that failed."""
    count, k, size = len(fits), spec.x.size, spec.x.size + spec.z.size
    solved = {i: fit for i, fit in enumerate(fits) if fit is not None}
    directions = max((len(estimates.unidentified) for _, estimates in solved.values()), default=0)
    arrays: Arrays = {name: np.zeros(count, kind) for name, kind in NUMBERS.items()}
    arrays |= {"directions": np.zeros(count, int), "dropped": np.zeros((count, size), bool)}
    arrays |= {"scale_range": np.zeros((count, 2)), "predictive": np.zeros((count, PREDICTIVE))}
    for name in ["params", "unidentified"] + ["se", "cov"] * bool(spec.cov.name):
        arrays[name] = _blank(name, count, k, size, directions)

    def put(name: str, i: int, value: Any) -> None:
        if value is not None:
            if name not in arrays:
                arrays[name] = np.zeros((count, *np.shape(value)), np.asarray(value).dtype)
            arrays[name][i] = value

    for i, (own, estimates) in solved.items():
        put("dropped", i, dropped_by(own))
        put("directions", i, len(estimates.unidentified))
        put("groups", i, own.cov.clusters or own.cov.periods)
        put("lags", i, own.cov.lags)
        for name in *NUMBERS, *ROWS:
            put(name, i, getattr(estimates, name))
        places = _places(k, arrays["dropped"][i], len(estimates.unidentified))
        for name, axes in AXES.items():
            if (value := getattr(estimates, name)) is not None:
                padded = _blank(name, 1, k, size, directions)[0]
                padded[np.ix_(*map(places.__getitem__, axes))] = value
                put(name, i, padded)
        for name, side in ("x", own.x), ("z", own.z):
            if side.relations is not None:
                padded = np.zeros((side.inputs, side.inputs + 1))
                padded[list(side.dropped)] = side.relations
                put(f"{name}_relations", i, padded)
    _blot_out(arrays, np.isin(np.arange(count), list(solved)))
    return arrays


class Stack:
    """The arrays, with what the fits share.

    Besides those of AXES, ROWS and NUMBERS, `arrays` has each fit's status, dropped columns and
    number of directions. It may have their score_statistic, groups, lags, effective_clusters,
    x_relations, z_relations and aliased parameters.

    `params`, `se`, `cov` and `degrees` leave out the columns that `spec` says every fit dropped.
    """

    def __init__(
        self,
        spec: Specification,
        arrays: Arrays,
        boundary: RowLists,
        dropped_rows: RowLists,
        keys: Keys | None,
    ) -> None:
        self.spec, self.arrays = spec, {name: frozen(array) for name, array in arrays.items()}
        self.boundary, self.dropped_rows, self.keys = boundary, dropped_rows, keys
        self.solved = ~np.isnan(arrays["ols_loss"])
        kept = ~dropped_by(spec) if spec.x.dropped or spec.z.dropped else None

        def shown(name: str) -> Any:
            array = arrays.get(name)
            if array is not None and "aliased" in arrays:
                array = with_nan_at(array, arrays["aliased"])
            if kept is None or array is None:
                return array
            return frozen(array[np.ix_(np.arange(len(self)), *[kept] * len(AXES[name]))])

        self.params, self.se, self.cov, self.degrees = map(
            shown, ("params", "se", "cov", "degrees")
        )

    def __len__(self) -> int:
        return len(self.solved)

    def take(self, chosen: Any) -> Stack:
        arrays = {name: array[chosen] for name, array in self.arrays.items()}
        lists = self.boundary.take(chosen), self.dropped_rows.take(chosen)
        return Stack(self.spec, arrays, *lists, self.keys and self.keys.take(chosen))

    def name(self, i: int) -> str:
        """For messages, after the word "fit"."""
        return str(i) if self.keys is None else self.keys.name(i)

    def names(self, fits: Sequence[int]) -> str:
        return listing([*map(self.name, fits[:3]), *fits[3:]], 3)

    def _specification(self, i: int) -> Specification:
        arrays, spec = self.arrays, whole(self.spec)
        cov = spec.cov
        if "groups" in arrays:
            lags = int(arrays["lags"][i]) if "lags" in arrays else 0
            cov = cov.for_groups(int(arrays["groups"][i]), lags)
        if "effective_clusters" in arrays:
            cov = cov._replace(effective_clusters=float(arrays["effective_clusters"][i]))
        spec = spec._replace(cov=cov, dropped_rows=tuple(self.dropped_rows.own(i).tolist()))
        if not arrays["dropped"][i].any():
            return spec
        spec = spec.without(arrays["dropped"][i])
        if "aliased" in arrays:
            aliased = arrays["aliased"][i, ~arrays["dropped"][i]]
            spec = spec._replace(aliased=tuple(np.flatnonzero(aliased).tolist()))
        for name, side in ("x", spec.x), ("z", spec.z):
            if side.dropped and (relations := arrays.get(f"{name}_relations")) is not None:
                changes: Any = {name: side._replace(relations=relations[i, list(side.dropped)])}
                spec = spec._replace(**changes)
        return spec

    def single(self, i: int) -> tuple[Specification, Estimates]:
        """It shares no memory with the batch."""
        arrays, k = self.arrays, self.spec.x.inputs + self.spec.x.added_constant
        places = _places(k, arrays["dropped"][i], arrays["directions"][i])
        found: dict[str, Any] = dict.fromkeys(Estimates._fields)
        found |= {name: kind(arrays[name][i]) for name, kind in NUMBERS.items()}
        for name in arrays.keys() & AXES.keys():
            array = arrays[name][i]
            for axis, kind in enumerate(AXES[name]):
                array = array.take(places[kind], axis)
            found[name] = frozen(array)
        found |= {name: frozen(arrays[name][i].copy()) for name in ROWS}
        if "score_statistic" in arrays:
            found["score_statistic"] = float(arrays["score_statistic"][i])
        found |= {"boundary": tuple(self.boundary.own(i).tolist()), "influential": ()}
        found["converged"] = bool(arrays["status"][i] == "ok")
        return self._specification(i), Estimates(**found)
