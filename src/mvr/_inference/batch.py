"""Predictions from all the fits of a batch at once. A call gives at most one warning."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr import _core
from mvr._common.errors import listing, of_rows, warn
from mvr._data.alignment import check_aligned
from mvr._data.arrays import Argument, Floats, Mask, check_finite, read
from mvr._data.by import Keys, number_keys
from mvr._data.containers.arguments import is_frame, names_in, take_apart
from mvr._data.containers.table import MOST_COLUMNS, column_names
from mvr._data.formula.columns import as_table
from mvr._data.labels import RowLabels, read_label_columns
from mvr._data.sparse import is_sparse
from mvr._inference.distributions import own_degrees
from mvr._inference.flags import complaints
from mvr._inference.intervals import Predicted
from mvr._inference.prediction import new_predictor, observation_degrees
from mvr._inference.rows import Rows, outside_span_message, z_is_x
from mvr._model.regressors import Regressors
from mvr._model.stack import Stack, whole

_NAMED_ROWS = 4


class Predictor:
    """A batch as the engine predicts from it."""

    def __init__(self, stack: Stack) -> None:
        self.stack, self.spec, arrays = stack, whole(stack.spec), stack.arrays
        self.params = np.where(arrays["dropped"], 0, arrays["params"])
        df = np.full(len(stack), self.spec.cov.df or np.inf)
        if self.spec.cov.clusters and "groups" in arrays:
            df = np.maximum(arrays["groups"] - 1, 1)
        clusters = arrays.get("effective_clusters", df + 1)
        limits = [*arrays["scale_range"].T, arrays["ols_loss"], arrays["residual_share"], df]
        self.limits = np.column_stack([*limits, observation_degrees(self.spec, clusters)])
        self.plain = new_predictor(self.spec, self.params, self.limits)

    @cached_property
    def with_roots(self) -> _core.Predictor:
        new = map(self.stack.arrays.get, ("predictive", "mean_root", "scale_root"))
        return new_predictor(self.spec, self.params, self.limits, *new)

    @cached_property
    def with_errors(self) -> _core.Predictor:
        arrays = self.stack.arrays
        errors = [arrays["basis"], arrays["working_cov"], arrays["unidentified"]]
        degrees = None if own_degrees(self.spec, self.stack) is None else arrays["degrees"]
        return new_predictor(
            self.spec, self.params, self.limits, None, None, None, *errors, degrees
        )

    @cached_property
    def positions(self) -> dict[Any, int]:
        """Of the fits that have a result, by their labels."""
        assert self.stack.keys is not None
        pairs = zip(self.stack.keys.plain(), self.stack.solved.tolist(), strict=True)
        return {label: i for i, (label, solved) in enumerate(pairs) if solved}


class ManyFits:
    """The Subject of a batch's predictions. Use it in a `with`, at whose end it warns."""

    def __init__(self, predictor: Predictor, **given: Any) -> None:
        self.predictor, self.stack, self.spec = predictor, predictor.stack, predictor.stack.spec
        self.rows = Rows(self.spec, **given)
        self.said: list[tuple[str, type[Warning]]] = []
        self.labels = self._read_labels()

    def __enter__(self) -> ManyFits:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if self.said and failure is None:
            messages, categories = zip(*self.said, strict=True)
            text = ". Also, ".join(dict.fromkeys(messages))
            warn(text, categories[0])

    def warn(self, message: str, category: type[Warning]) -> None:
        self.said.append((message, category))

    def typical(self, name: str) -> Any:
        solved = self.stack.solved
        return np.median(self.stack.arrays[name][solved]) if solved.any() else 1

    def _read_labels(self) -> tuple[RowLabels, ...]:
        given, keys = self.rows.given, self.stack.keys
        by, name = given["by"], "X" if "X" in given else "Z"
        if keys is None:
            if by is not None:
                raise ValueError("these fits were not made with by, so leave it out")
            return ()
        names = column_names(by, MOST_COLUMNS) if self.spec.formula else ()
        if not isinstance(by, str) and names:  # a short list of text may hold the labels themselves
            present = given[name] if isinstance(given[name], dict) else names_in(given[name])
            is_listed = len(names) == len(keys.columns) and any(n in present for n in names)
            names = names if is_listed else ()
        names = dict(self.spec.named_arguments).get("by", ()) if by is None else names
        if names:
            by = as_table(given[name], name).select(names, f"{name} (for by)")
        if by is None:
            return ()
        labels = read_label_columns(by, "by")
        own = labels[0].categories
        are_tuples = len(labels) == 1 and own is not None and tuple in map(type, own[:1])
        if len(labels) != len(keys.columns) and not are_tuples and len(labels[0].values):
            raise ValueError(
                f"by has {len(labels)} columns and the fits' labels have {len(keys.columns)}; "
                "pass the same columns"
            )
        titles = [column.title for column in labels]
        if len(set(titles)) > 1 and set(titles) == set(keys.titles) and None not in titles:
            return tuple(labels[titles.index(title)] for title in keys.titles)
        return labels

    @cached_property
    def _numbered(self) -> tuple[NDArray[np.int64], Keys]:
        for labels in () if self.spec.drop_missing else self.labels:
            for row in np.flatnonzero(labels.missing)[:1]:
                raise ValueError(
                    f"{labels.name} has a missing value at row {row}; remove that row, or make "
                    "the fits with missing='drop', which then give it NaN"
                )
        return number_keys(self.labels, self.spec.drop_missing, ordered=False)

    @cached_property
    def which(self) -> NDArray[np.int64] | None:
        """Each row's fit, or -1. None where every fit predicts every row."""
        if not self.labels:
            return None
        (codes, keys), positions = self._numbered, self.predictor.positions
        found = np.array([*(positions.get(label, -1) for label in keys.plain()), -1], np.int64)
        if unfitted := np.flatnonzero(found[:-1] < 0).tolist():
            names = listing([*map(keys.name, unfitted[:3]), *unfitted[3:]], 3)
            text = "the {label|labels} {names} {has|have} no fit, so {its|their} rows give NaN"
            text = of_rows(text, unfitted).replace("{names}", names)
            if len(unfitted) == len(found) - 1 and len(self.stack):  # perhaps of another type
                text += f"; the fits' labels are such as {self.stack.name(0)}"
            self.warn(text, RuntimeWarning)
        return found[codes]

    def _warn_at(self, rows: Mask, message: str, category: type[Warning]) -> None:
        if not rows.any():
            return
        places = np.argwhere(rows)
        named = [
            f"{at[-1]} of fit {self.stack.name(at[0] if self.which is None else self.which[at[0]])}"
            for at in places[:_NAMED_ROWS].tolist()
        ]
        more = f" and {len(places) - len(named)} more" * (len(places) > len(named))
        self.warn(of_rows(message, [*named[:-1], named[-1] + more]), category)

    def _read(self, side: Regressors, value: Any, name: str) -> Argument:
        """With every input column. A stack of rows has a leading axis for the fits."""
        is_array = not (is_frame(value) or is_sparse(value) or isinstance(value, dict))
        if is_array and not self.labels and len(take_apart(value, name).shape) == 3:
            rows, count = read(value, name), len(self.stack)
            if rows.values.shape[::2] != (count, side.inputs):
                raise ValueError(
                    f"{name} has shape {rows.values.shape}; it needs (n, {side.inputs}) for rows "
                    f"that the fits share, or ({count}, n, {side.inputs}) for each fit's own"
                )
            rows = side.in_order(rows)
        else:
            rows = self.rows.read(side, value, name).dense()
            check_aligned(rows, *self.labels)
        try:
            check_finite(rows, allow_nan=self.spec.drop_missing)
        except ValueError as error:
            raise self._with_label(error, rows) from None
        return rows

    def _with_label(self, error: ValueError, rows: Argument) -> ValueError:
        if not self.labels:
            return error
        bad = np.isinf(rows.values) if self.spec.drop_missing else ~np.isfinite(rows.values)
        code, keys = self._numbered[0][np.argmax(bad.any(axis=1))], self._numbered[1]
        label = f", whose label is {keys.name(code)};" if code >= 0 else ";"
        return ValueError(str(error).replace("; remove", f"{label} remove"))

    def _breaks(self, rows: Argument, dropped: Mask, relations: Floats) -> tuple[Any, Mask]:
        """Among the predictions of the fits that dropped a column, which break its relation."""
        if (which := self.which) is None:
            at = np.flatnonzero(dropped)
            own, chosen = relations[at, None], rows.values[at] if rows.values.ndim > 2 else None
        else:
            at = np.flatnonzero(dropped[which] & (which >= 0))
            own, chosen = relations[which[at]], rows.values[at]
        rows = rows if chosen is None else replace(rows, values=chosen)
        return at, Regressors.breaks(rows, own[..., 1:], own[..., 0], _row_products)

    def _widened(self, side: Regressors, rows: Argument, name: str) -> tuple[Floats, Any]:
        """The values, and where they break the relation of a column that their fit dropped."""
        arrays, values = self.stack.arrays, rows.values
        if not (is_whole := values.shape[-1] == side.inputs):  # it lacks those that all dropped
            values = np.zeros((len(values), side.inputs))
            values[:, side.kept] = rows.values
            rows = Argument(rows.name, values)
        if (relations := arrays.get(f"{name}_relations")) is None:
            return np.asarray(values), False
        first = side.added_constant + (0 if name == "x" else self.predictor.spec.x.size)
        dropped = arrays["dropped"][:, first : first + side.inputs]
        outside = np.zeros(len(values) if self.labels else (len(dropped), values.shape[-2]), bool)
        names = []
        for j in np.unique(np.nonzero(dropped)[1]).tolist():
            if is_whole or j not in side.dropped:
                at, broken = self._breaks(rows, dropped[:, j], relations[:, j])
                outside[at] |= broken
                names += [side.input_names[j]] * bool(broken.any())
        self._warn_at(outside, outside_span_message(rows.name, names), RuntimeWarning)
        return np.asarray(values), outside

    def _read_sides(self, with_mean: bool, with_std: bool) -> tuple[Any, Any, Any, Any]:
        """X and Z, and for each the predictions that its rows cannot give."""
        spec, given = self.spec, self.rows.given
        x = z = read_x = None
        no_mean = no_std = False
        if with_mean:
            read_x = self._read(spec.x, given["X"], "X")
            x, no_mean = self._widened(spec.x, read_x, "x")
        if with_std:
            is_x = given["Z"] is None and z_is_x(spec, given["X"])
            value = given["X"] if given["Z"] is None else given["Z"]
            rows = read_x if is_x and read_x else self._read(spec.z, value, "X" if is_x else "Z")
            if x is not None and x.shape[-2] != rows.values.shape[-2]:
                raise ValueError("X and Z differ in their rows; pass the same observations in both")
            if read_x and rows.values.ndim == read_x.values.ndim == 2:
                check_aligned(read_x, rows)
            z, no_std = self._widened(spec.z, rows, "z")
        return x, z, no_mean, no_std

    def _warn_of(self, flags: Any, explained: Any, interval: int) -> None:
        if flags is not None:
            flags[explained] = 0
            for complaint in complaints(flags, interval):
                self._warn_at(*complaint)

    def quantiles(self, shares: Floats) -> Floats:
        x, z, no_mean, no_std = self._read_sides(True, True)
        found, flags = self.predictor.with_roots.quantiles(x, z, shares, self.which)
        self._warn_of(flags, no_mean | no_std, 0)
        found[no_mean | no_std] = np.nan
        return found

    def run(self, with_mean: bool, with_std: bool, interval: int = 0) -> Predicted:
        x, z, no_mean, no_std = self._read_sides(with_mean, with_std)
        engine = self.predictor.with_errors if interval else self.predictor.plain
        mean, std, error, df, flags = engine.predict(x, z, self.which, interval)
        self._warn_of(flags, no_mean | no_std, interval)
        if not (self.spec.cov.clusters or self.stack.degrees is not None):
            df = None
        for values, outside in (mean, no_mean), (std, no_std):
            if values is not None and outside is not False:
                values[outside] = np.nan
        return Predicted(mean, std, error, df)

    def predict(self, interval: int) -> Predicted:
        return self.run(interval != _core.OF_STD, interval != _core.OF_MEAN, interval)


def _row_products(values: Floats, weights: Floats) -> Floats:
    return np.asarray(np.einsum("...j,...j->...", values, weights))
