"""A fit as a pandas frame, and the plug-in attributes of the package maketables."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from mvr._common.extras import require
from mvr._model.regressors import Regressors
from mvr._model.specification import Specification
from mvr._model.stack import Stack
from mvr._model.terms import factors_of
from mvr._results.base import Result


def _row_names(side: Regressors) -> list[str]:
    """Maketables knows the constant as Intercept."""
    names = list(side.names)
    if "Intercept" not in names and (side.added_constant or "const" in names):
        names[0 if side.added_constant else names.index("const")] = "Intercept"
    return names


def _as_displayed(name: str) -> str:
    """As maketables shows a mean's term. It does so only for a name with nothing else in it."""

    def displayed(factor: str) -> str:
        if not (found := re.fullmatch(r"(?:C\(([^,]+).*?\)|([^[]+))\[(?:T\.)?(.+)\]", factor)):
            return factor
        level = f"({found[3]})" if set(found[3]) & set(":[") else found[3]  # which it would parse
        return f"{found[1] or found[2]}={level}"

    return " \N{MULTIPLICATION SIGN} ".join(map(displayed, factors_of(name)))


def coefficient_columns(result: Result, alpha: float) -> dict[str, Any]:
    """Each in the shape of the parameters."""
    columns = {"coef": result.params}
    if result._spec.cov.name is not None:
        lower, upper = np.moveaxis(result.conf_int(alpha), -1, 0)
        columns |= {"se": result.se, "z": result.zvalues, "p": result.pvalues}
        columns |= {"lower": lower, "upper": upper}
    if np.shape(result.df) == result.params.shape:
        columns["df"] = np.where(np.isnan(result.se), np.nan, result.df)
    return columns


def parts(spec: Specification) -> list[str]:
    return ["mean"] * spec.x.size + ["scale"] * spec.z.size


def long_frame(fits: Result, stack: Stack, alpha: float) -> Any:
    pandas, (count, size) = require("pandas", "frames", "Fits.to_frame"), fits.params.shape
    of_fit, of_name = np.divmod(np.arange(count * size), size)

    def spread(values: Any, positions: Any) -> Any:
        return pandas.Index(values, tupleize_cols=False).take(positions)  # text is converted once

    statuses, codes = np.unique(stack.status, return_inverse=True)
    columns = {"name": spread(fits.names, of_name), "part": spread(parts(fits._spec), of_name)}
    columns |= {name: each.ravel() for name, each in coefficient_columns(fits, alpha).items()}
    columns |= {"status": spread(statuses, codes[of_fit]), "nobs": stack.nobs[of_fit]}
    columns["boundary_rows"] = np.diff(stack.boundary.starts)[of_fit]
    labels: dict[str, Any] = {"fit": of_fit} if stack.keys is None else {}
    for j, (values, title) in enumerate(zip(*stack.keys or ((), ()), strict=True), 1):
        title = title or ("by" if stack.keys and len(stack.keys.titles) == 1 else f"by{j}")
        while title in columns or title in labels:
            title += "_"
        labels[title] = spread(values.tolist() if values.dtype == object else values, of_fit)
    return pandas.DataFrame(labels | columns)


class Tabulated(Result):
    __slots__ = ()

    def to_frame(self, alpha: float = 0.05) -> Any:
        """Put the coefficients into a pandas frame.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of confidence.

        Returns
        -------
        pandas.DataFrame
            A row for each of `names`. The columns are ``part`` (mean or scale) and ``coef``, and
            with a covariance ``se``, ``z``, ``p``, ``lower`` and ``upper``. `Jackknife` adds
            ``df``.
        """
        pandas = require("pandas", "frames", "Fit.to_frame")
        columns = {"part": parts(self._spec)} | coefficient_columns(self, alpha)
        return pandas.DataFrame(columns, index=list(self.names))

    @property
    def __maketables_coef_table__(self) -> Any:
        theirs = {"coef": "b", "se": "se", "z": "t", "p": "p", "lower": "ci95l", "upper": "ci95u"}
        table = self.to_frame().reindex(columns=list(theirs)).rename(columns=theirs)
        # It would read "scale:x" as an interaction.
        # Each function's gamma has its own units, and so its own rows.
        function = "" if self.scale == "linear" else f" ({self.scale})"
        scale = [f"Scale of {_as_displayed(name)}{function}" for name in _row_names(self._spec.z)]
        return table.set_axis([*_row_names(self._spec.x), *scale])

    @property
    def __maketables_depvar__(self) -> str:
        return self._spec.outcome

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._spec.cov.name}

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(factor.name for factor in self._spec.absorbed.factors) or None

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "Scale function", *self._level_counts()]

    def _level_counts(self) -> dict[str, int]:
        return {f"Levels of {factor.name}": factor.size for factor in self._spec.absorbed.factors}

    def __maketables_stat__(self, key: str) -> Any:
        cov, record = self._spec.cov, self._record
        known: dict[str, Any] = {"N": record.nobs, "loss": record.loss}
        known |= {"se_type": cov.name, "n_clusters": cov.clusters}
        known["Scale function"] = str(self.scale)
        return (known | self._level_counts()).get(key)
