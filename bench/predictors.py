"""Ways to predict quantiles. Each takes X, y, new rows and shares, and gives a column a share."""

import numpy as np
from scipy import optimize, stats

from mvr.sklearn import MVRegressor


def with_constant(X):
    return np.column_stack([np.ones(len(X)), X])


def _standardised(X, new):
    """Orthonormal columns with a constant first, which spares the peers any collinear ones."""
    centre, spread = X.mean(axis=0), np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    _, values, directions = np.linalg.svd((X - centre) / spread, full_matrices=False)
    kept = values > 1e-8 * values[0]
    mixing = directions[kept].T / values[kept] * np.sqrt(len(X))
    return (with_constant((rows - centre) / spread @ mixing) for rows in (X, new))


def ols(X, y, new, shares):
    """With the classical t interval."""
    X, new = _standardised(X, new)
    beta, df = X.T @ y / len(y), len(y) - X.shape[1]
    spread = np.sqrt(np.sum((y - X @ beta) ** 2) / df * (1 + np.sum(new**2, axis=1) / len(y)))
    return stats.t.ppf(shares, df, (new @ beta)[:, None], spread[:, None])


def mvr(X, y, new, shares, **options):
    return MVRegressor(**options).fit(X, y).predict_quantile(new, shares)


def normal_limits(fit, new):
    """The plain formula for a 95% interval, which takes the scale as known."""
    mean, t = (new @ part[1:] + part[0] for part in (fit.beta, fit.gamma))
    cov = fit.cov[: len(fit.beta), : len(fit.beta)]
    variance = np.einsum("ij,ij->i", new @ cov[1:, 1:], new) + new @ (2 * cov[0, 1:]) + cov[0, 0]
    margin = 1.96 * np.sqrt((np.exp(t) if fit.scale == "exp" else t) ** 2 + variance)
    return np.column_stack([mean - margin, mean + margin])


def gaussian_likelihood(X, y, new, shares):
    """A linear mean and a log-linear scale, as R's crch fits them, by BFGS from OLS."""
    X, new = _standardised(X, new)
    k, ols_beta = X.shape[1], X.T @ y / len(y)
    unit = np.std(y - X @ ols_beta)
    target = (y - X @ ols_beta) / unit

    def objective(theta):
        t = X @ theta[k:]
        e = (target - X @ theta[:k]) * np.exp(-t)
        return np.mean(t + e**2 / 2), np.r_[-X.T @ (e * np.exp(-t)), X.T @ (1 - e**2)] / len(y)

    found = optimize.minimize(objective, np.zeros(2 * k), jac=True, options={"maxiter": 2000})
    if not np.abs(found.jac).max() < 1e-3:
        raise ValueError("no maximum: the likelihood is unbounded where a scale can collapse")
    mean, std = new @ (ols_beta + unit * found.x[:k]), unit * np.exp(new @ found.x[k:])
    return stats.norm.ppf(shares, mean[:, None], std[:, None])


def quantile_regression(X, y, new, shares):
    """statsmodels', with one fit for each share. Crossed quantiles are sorted."""
    from statsmodels.api import QuantReg

    X, new = _standardised(X, new)
    model = QuantReg(y / y.std(), X)
    return y.std() * np.sort([new @ model.fit(share).params for share in shares], axis=0).T


def ngboost(X, y, new, shares):
    """Its default trees and normal distribution, stopped early on a fifth of the rows."""
    from ngboost import NGBRegressor

    model = NGBRegressor(
        verbose=False, random_state=0, early_stopping_rounds=20, validation_fraction=0.2
    )
    found = model.fit(X, y / y.std()).pred_dist(new, max_iter=model.best_val_loss_itr + 1).params
    return y.std() * stats.norm.ppf(shares, found["loc"][:, None], found["scale"][:, None])
