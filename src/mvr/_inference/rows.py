"""Read the rows that a fit's methods are given, as the fit read its own."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvr._data.arrays import Argument, Floats, Mask, check_aligned, check_finite, read_vector
from mvr._data.errors import listing, warn
from mvr._data.formula.columns import as_frame
from mvr._data.frames import column_labels, to_pandas
from mvr._data.labels import RowLabels, column_names, read_label_columns
from mvr._data.lazy import collect_together
from mvr._data.sample import check_weights
from mvr._data.sparse import SparseRows, is_sparse
from mvr._model.regressors import Regressors
from mvr._model.specification import Specification


class Rows:
    """The arguments of one call of a method. Each is read when it is asked for."""

    def __init__(self, spec: Specification, **given: Any) -> None:
        self.spec, self.given = spec, collect_together(given)
        self.skipped: Mask | None = None  # rows that need not make sense, and give NaN
        self.recalls_names = False
        self._weighed: list[Argument] = []
        self.outside: Mask | bool = False  # rows that the fit cannot predict

    def _read(self, side: Regressors, value: object, name: str) -> Argument:
        present = column_labels(value) if self.spec.formula and side.encoder is None else None
        if present is not None and not set(side.names) <= set(present):
            raise ValueError(
                f"this fit came from JSON, which keeps a formula's text but not its code, so "
                f"{name} needs the encoded columns {listing(side.names)}; a pickle keeps them"
            )
        rows = side.read(value, name, self.skipped)
        broken = side.outside_span(rows)
        rows = self._check(side.without_dropped(rows))
        if not broken.any():
            return rows
        outside = np.asarray(broken.any(axis=1))
        self.outside = self.outside | outside
        names = [side.input_names[side.dropped[j]] for j in np.flatnonzero(broken.any(axis=0))]
        warn(
            f"rows {listing(np.flatnonzero(outside).tolist())} of {name} are outside the span of "
            f"the fit's rows, in which {listing(names)} had to be dropped as collinear, as for an "
            "empty cell of an interaction. The data cannot predict them, so they give NaN",
            RuntimeWarning,
        )
        if isinstance(rows.values, SparseRows):
            return replace(rows, values=rows.values.with_nan(outside))
        return replace(rows, values=np.where(outside[:, None], np.nan, rows.values))

    def _check(self, argument: Argument) -> Argument:
        # Whoever dropped missing rows from the fit expects NaN for them here.
        among = None if self.skipped is None else ~self.skipped
        check_finite(argument, among=among, allow_nan=self.spec.drop_missing)
        return argument

    @cached_property
    def x(self) -> Argument:
        x = self._read(self.spec.x, self.given["X"], "X")
        check_aligned(x, *self._weighed)
        return x

    @cached_property
    def z(self) -> Argument:
        side, X, Z = self.spec.z, self.given.get("X"), self.given["Z"]
        if "X" not in self.given:
            return self._read(side, Z, "Z")
        if Z is None and side.argument == "Z" and side.encoder is None:
            if side.labels is None or not set(side.labels) <= set(column_labels(X) or ()):
                raise ValueError("this fit's scale has its own regressors; pass them as Z")
        elif (
            Z is None
            and side.argument == "X"
            and side.names[side.added_constant :] == self.spec.x.names[self.spec.x.added_constant :]
        ):
            return self.x
        x, z = self.x, self._read(side, X if Z is None else Z, "Z")
        check_aligned(x, z)
        return z

    @cached_property
    def y(self) -> Argument:
        y, encoder = self.given["y"], self.spec.x.encoder
        if y is None and encoder is not None and encoder.outcome is not None:
            found = encoder.outcome.encode(self.given["X"], "X", self.skipped)
            return self._check(replace(found, name="y", values=found.values[:, 0]))
        outcome = self._check(read_vector([y] if np.isscalar(y) else y, "y"))
        check_aligned(self.x, outcome)
        return outcome

    @cached_property
    def absorb(self) -> tuple[RowLabels, ...]:
        """The labels of each absorbed factor. A frame for X may hold them."""
        factors, given, X = self.spec.factors, self.given.get("absorb"), self.given["X"]
        if not factors and given is not None:
            raise ValueError("this fit absorbs no effects, so leave out absorb")
        if not factors:
            return ()
        source = X if given is None else given
        source = as_frame(source, "X") if isinstance(source, dict) else source
        present = set(column_labels(source) or ())
        if all(factor.columns and present >= set(factor.columns) for factor in factors):
            from mvr._data.formula.effects import effect_labels

            columns = tuple(dict.fromkeys(c for factor in factors for c in factor.columns))
            frame = to_pandas(source, columns, "X" if given is None else "absorb")
            labels = tuple(effect_labels(frame, factor.columns) for factor in factors)
        else:
            labels = () if given is None else read_label_columns(given, "absorb")
        if len(labels) != len(factors):
            raise ValueError(
                f"this fit absorbs {listing([factor.name for factor in factors])}; pass a column "
                "of labels for each as absorb" + (", or in X" if factors[0].columns else "")
            )
        check_aligned(self.x, *labels)
        return labels

    @cached_property
    def levels(self) -> tuple[list[NDArray[np.intp]], Mask]:
        """Each row's position among each factor's levels, and whether it has a label in all."""
        present = np.ones(len(self.x.values), dtype=bool) if self.skipped is None else ~self.skipped
        for labels in self.absorb if self.spec.drop_missing else ():
            present &= ~labels.missing
        pairs = zip(self.spec.factors, self.absorb, strict=True)
        return [factor.find(labels, present) for factor, labels in pairs], present

    def column(self, name: str) -> Any:
        """An argument. For a formula's fit it may name columns of X, and does if it did there."""
        value = self.given.get(name)
        names = column_names(value) if self.spec.formula else ()
        if value is None and self.recalls_names and self.spec.x.encoder is not None:
            names = dict(self.spec.named_arguments).get(name, ())
        return to_pandas(as_frame(self.given["X"], "X"), names, "X") if names else value

    def skip(self, rows: Any) -> None:
        """In a formula's frame, these rows may have a level that the fit never saw."""
        X = self.given["X"]
        if self.spec.x.encoder is None or isinstance(X, np.ndarray) or is_sparse(X):
            return
        skipped = np.isin(np.arange(len(as_frame(X, "X"))), rows)
        if skipped.any():
            self.skipped = skipped if self.skipped is None else self.skipped | skipped

    def weights(self, name: str) -> Floats:
        """Ask for these before the other arguments, since they say which rows to skip."""
        if (value := self.column(name)) is None:
            return np.ones(len(self.x.values))
        argument = read_vector(value, name)
        check_finite(argument, allow_nan=self.spec.drop_missing)
        check_weights(replace(argument, values=np.nan_to_num(argument.values)))
        self.skip(np.flatnonzero(argument.values == 0))
        self._weighed.append(argument)
        return argument.values.astype(np.float64)
