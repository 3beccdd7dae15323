"""Wald tests, worked in the engine's well-conditioned coordinates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvr._input import Floats


@dataclass(frozen=True)
class WaldTest:
    """A test statistic that is chi-squared on `df` degrees of freedom under the hypothesis."""

    statistic: float
    df: int
    pvalue: float


def independent_restrictions(
    matrix: Floats, gap: Floats, gap_size: Floats, basis: Floats, se: Floats
) -> tuple[Floats, Floats]:
    """Orthonormal rows in working coordinates that say the same as matrix @ params = r.

    `gap` is matrix @ params - r, and `gap_size` the magnitude of the terms in that difference.
    """
    # The rank is judged in units of the standard errors, where it does not depend on the data's.
    scaled = matrix * np.where(se > 0, se, np.abs(basis).max(axis=1))
    norms = np.abs(scaled).max(axis=1)
    norms[norms == 0] = 1
    left, values, _ = np.linalg.svd(scaled / norms[:, None])
    rank = int(np.sum(values > 1e-12 * values[0]))
    if rank == 0:
        raise ValueError("R is zero; it needs at least one restriction")
    mixing = left.T / norms
    if np.any(np.abs(mixing[rank:] @ gap) > 1e-9 * np.max(gap_size / norms)):
        raise ValueError("the restrictions in R and r contradict each other; remove one")
    rows, triangle = np.linalg.qr((mixing[:rank] @ matrix @ basis).T)
    return rows.T, np.linalg.solve(triangle.T, mixing[:rank] @ gap)


def wald(rows: Floats, gap: Floats, working_cov: Floats) -> WaldTest:
    from scipy import special

    middle = rows @ working_cov @ rows.T
    if not np.isfinite(middle).all():
        raise ValueError("the covariance is not finite, so there is no test")
    values, vectors = np.linalg.eigh(middle)
    if values[0] <= 1e-13 * max(values[-1], np.abs(working_cov).max()):
        raise ValueError(
            "the covariance of these restrictions is not positive definite, as when boundary rows "
            "fix a combination of the coefficients; test fewer restrictions"
        )
    statistic = float(np.sum((vectors.T @ gap) ** 2 / values))
    return WaldTest(statistic, len(gap), float(special.chdtrc(len(gap), statistic)))
