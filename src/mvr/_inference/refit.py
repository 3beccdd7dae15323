"""Solve a fit's problem again. A fit holds no rows, so the rows that are given are checked."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mvr._backends.prepare import prepare
from mvr._backends.problem import Problem
from mvr._common.flags import FLAGS
from mvr._inference.rows import Rows
from mvr._model.record import Record
from mvr._model.specification import Specification

_SAME_ESTIMATE = 1e-3  # standard errors; a boundary optimum is located no better
_TOLERANCES = 10  # a fit may lie this many times its tolerance from the optimum


def _not_own(cause: str) -> ValueError:
    return ValueError(
        f"these are not the rows of the fit: {cause}; pass the data, weights, counts and groups "
        "just as they were passed to it"
    )


def refit(
    spec: Specification, record: Record, rows: Rows, clustered: bool, **changes: Any
) -> tuple[Problem, Record]:
    """With HC0 or clustered errors. Refuse rows that do not give the fit again."""
    if not record.converged:
        raise ValueError("this fit did not converge; fit it again with a higher max_iter")
    options = replace(spec.refit_options(clustered), **changes)
    problem = prepare(rows.own_sample(clustered), options)
    if (nobs := problem.rows.observations) != record.nobs:
        raise _not_own(f"they are {nobs} observations, and it had {record.nobs}")
    start = record.params if record.first_params is None else record.first_params
    solution = problem.solve(np.array(start))
    # Columns that sum to a constant but for rounding span a little more than the fit took them to.
    noise = 1e-8 if problem.rows.rounding is None else 1e-6
    if not solution.has_estimate or not np.isclose(solution.ols_loss, record.ols_loss, noise, 0):
        raise _not_own("they give other residuals")
    k, slack = spec.x.size, _TOLERANCES * spec.tolerance
    # An error can be zero. The change in a coefficient that moves the means by the OLS loss cannot.
    se, unit = solution.se[:k], np.abs(solution.basis[:k]).max(axis=1)
    gaps = np.abs(solution.params - record.params)[:k] > _SAME_ESTIMATE * se + slack * unit
    if (gaps & (se > 0)).any() or not np.isclose(solution.loss, record.loss, 1e-5 + slack, 0):
        spec.require("refit")
        raise _not_own("they give other estimates")
    found = problem.options.cov._fitted(problem.rows.groupings)
    if clustered and (found.df, sorted(found.ways)) != (spec.cov.df, sorted(spec.cov.ways)):
        raise _not_own("they have other clusters")
    if clustered and spec.cov.name == "cluster" and not record.flags & FLAGS["repaired"]:
        least = slack * unit / np.sqrt(nobs)
        if (np.abs(se - record.se[:k]) > (_SAME_ESTIMATE + slack) * se + least).any():
            raise _not_own("their groups give other standard errors")
    return problem, solution
