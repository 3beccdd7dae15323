"""The estimator in plain NumPy, written from its formulas. It shares no code with the engine.

X and Z are taken as given: add the constant yourself. `w` weighs each row's loss, and a shrunk
fit has `added` in each squared residual.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.stats import norm


def _softplus(t):
    logistic = 1 / (1 + np.exp(-t))
    return np.logaddexp(0, t), logistic, logistic * (1 - logistic)


def _power(a):
    return lambda t: (t**a, a * t ** (a - 1), a * (a - 1) * t ** (a - 2))


def _hyperbola(t):
    root = np.sqrt(1 + t**2)
    return t + root, 1 + t / root, root**-3


SCALES = {
    "linear": lambda t: (t, np.ones_like(t), np.zeros_like(t)),
    "exp": lambda t: (np.exp(t), np.exp(t), np.exp(t)),
    "softplus": _softplus,
    "root": _power(0.5),
    "square": _power(2),
    "hyperbola": _hyperbola,
    "sinh": lambda t: (np.sinh(t), np.cosh(t), np.sinh(t)),
}
BOUNDED = {"linear", "root", "square", "sinh"}
INVERSES = {
    "linear": lambda s: s,
    "exp": np.log,
    "softplus": lambda s: s + np.log(-np.expm1(-s)),
    "root": np.square,
    "square": np.sqrt,
    "hyperbola": lambda s: (s - 1 / s) / 2,
    "sinh": np.arcsinh,
}


class Rows(NamedTuple):
    t: np.ndarray
    s: np.ndarray
    s1: np.ndarray
    s2: np.ndarray
    e: np.ndarray
    square: np.ndarray  # of e, with what is added


def with_constant(X):
    return np.column_stack([np.ones(len(X)), X])


def _forms(X, Z, w, variance):
    """The variance of each row's fitted mean, and the larger of that and the same form in Z."""
    own, other = (
        w * np.sum(A * np.linalg.solve((A.T * w / variance) @ A, A.T).T, axis=1) for A in (X, Z)
    )
    return own, np.maximum(own, other * (Z.shape[1] > 1))


def first_shrinkage(X, y, Z, w=1):
    """The larger of a row's two leverages, times the variance of OLS."""
    w = np.broadcast_to(w, len(y))
    own, larger = _forms(X, Z, w, 1)
    residuals = y - X @ np.linalg.solve((X.T * w) @ X, X.T @ (w * y))
    return larger * (w @ residuals**2) / (w @ (1 - own))


def restricted_likelihood(X, y, s, w):
    gram = (X.T * w / s**2) @ X
    residuals = y - X @ np.linalg.solve(gram, X.T @ (w * y / s**2))
    return -w @ (np.log(s) + (residuals / s) ** 2 / 2) - np.linalg.slogdet(gram)[1] / 2


def shrunk_fit(X, y, Z, scale, w=1):
    """The estimate, the term that its last round adds, and its rounds."""
    w = np.broadcast_to(w / np.mean(w), len(y))
    added = first_shrinkage(X, y, Z, w)
    theta, leverage = fit(X, y, Z, scale, w, added), w @ _forms(X, Z, w, 1)[1]
    fits = [(theta, added, 0)]
    while True:
        s = rows(X, y, Z, theta, scale).s
        if w @ (added / s**2) <= leverage + min(leverage, 4 * Z.shape[1]):
            return fits[-1]
        added = _forms(X, Z, w, s**2)[1]
        theta = fit(X, y, Z, scale, w, added)
        again = rows(X, y, Z, theta, scale).s
        if again.min() < 1e-6 * np.sqrt(np.mean(s**2)):
            return fits[:4][-1]
        gain = restricted_likelihood(X, y, again, w) - restricted_likelihood(X, y, s, w)
        if gain <= Z.shape[1]:
            return fits[-1]
        fits.append((theta, added, len(fits)))


def shrunk_panel_fit(X, y, Z, labels, scale, w=1):
    """With one factor and no round: beta and gamma, the inflation, the term, and all of theta."""
    w, D = np.broadcast_to(w, len(y)), 1.0 * (labels[:, None] == np.unique(labels))
    inflation = 1 / (1 - D @ (w**2 @ D / (w @ D) ** 2))
    within = X - D @ ((D.T * w) @ X / (w @ D)[:, None])
    design = np.hstack([X, D])
    leverage = _forms(design, Z, w, 1)[0]
    variance = first_shrinkage(design, y, Z[:, :1], w)[0] / leverage[0]
    added = np.maximum(inflation * _forms(within, Z, w, 1)[0], _forms(Z, Z, w, 1)[0]) * variance
    root = np.sqrt(inflation)
    theta = fit(design * root[:, None], y * root, Z, scale, w, added)
    return np.delete(theta, np.arange(X.shape[1], design.shape[1])), inflation, added, theta


def rows(X, y, Z, theta, scale, added=0):
    k = X.shape[1]
    t = Z @ theta[k:]
    s, s1, s2 = SCALES[scale](t)
    e = (y - X @ theta[:k]) / s
    return Rows(t, s, s1, s2, e, e**2 + added / s**2)


def loss(X, y, Z, theta, scale, w=1, added=0):
    r = rows(X, y, Z, theta, scale, added)
    return np.mean(w * (r.square + 1) * r.s) / 2


def scores(X, y, Z, theta, scale, w=1, added=0):
    r = rows(X, y, Z, theta, scale, added)
    return np.hstack([-X * (w * r.e)[:, None], -Z * (w * r.s1 * (r.square - 1) / 2)[:, None]])


def gradient(X, y, Z, theta, scale, w=1, added=0):
    return scores(X, y, Z, theta, scale, w, added).mean(axis=0)


def blocks(X, Z, xx, xz, zz):
    cross = (X.T * xz) @ Z
    return np.block([[(X.T * xx) @ X, cross], [cross.T, (Z.T * zz) @ Z]]) / len(X)


def hessian(X, y, Z, theta, scale, w=1, added=0):
    r = rows(X, y, Z, theta, scale, added)
    zz = r.s1**2 * r.square / r.s - r.s2 * (r.square - 1) / 2
    return blocks(X, Z, w / r.s, w * r.s1 * r.e / r.s, w * zz)


def meat(X, y, Z, theta, scale):
    m = scores(X, y, Z, theta, scale)
    return m.T @ m / len(y)


def covariance(X, y, Z, theta, scale):
    bread = np.linalg.inv(hessian(X, y, Z, theta, scale))
    return bread @ meat(X, y, Z, theta, scale) @ bread / len(y)


def assumed_covariance(X, y, Z, theta, scale, assume, w=1):
    r, k = rows(X, y, Z, theta, scale), X.shape[1]
    G = hessian(X, y, Z, theta, scale, w)
    G[:k, k:] = G[k:, :k] = 0
    xx, zz = r.e**2, (r.s1 * (r.e**2 - 1)) ** 2 / 4
    if assume == "mean-variance":
        G = blocks(X, Z, w / r.s, 0, w * r.s1**2 / r.s)
        xx, zz = 1, r.s1**2 * (r.e**4 - 1) / 4
    S = blocks(X, Z, w**2 * xx, w**2 * r.s1 * r.e**3 / 2, w**2 * zz)
    return np.linalg.solve(G, np.linalg.solve(G, S).T) / len(y)


def influence(*point):
    return -np.linalg.solve(hessian(*point), scores(*point).T).T


def two_step_influence(X, y, Z, first, second, scale, w=1, added=0):
    """From both steps' moment conditions stacked, with a numerical Jacobian."""

    def moments(both):
        a, b = np.split(both, 2)
        reweighted = w / rows(X, y, Z, a, scale).s
        return np.hstack(
            [scores(X, y, Z, a, scale, w, added), scores(X, y, Z, b, scale, reweighted, added)]
        )

    both = np.r_[first, second]
    steps = 1e-6 * np.eye(len(both))
    jacobian = np.array([(moments(both + h) - moments(both - h)).mean(axis=0) for h in steps]).T
    return -np.linalg.solve(jacobian / 2e-6, moments(both).T).T[:, len(first) :]


def cluster_covariance(influence, groups, k):
    n, labels = len(groups), np.unique(groups)
    totals = np.array([influence[groups == label].sum(axis=0) for label in labels]) / n
    return totals.T @ totals * len(labels) / (len(labels) - 1) * (n - 1) / (n - k)


def _solve_gram(A, weights):
    """The inverse of A'WA times A', without squaring A's condition."""
    R = np.linalg.qr(A * np.sqrt(weights)[:, None], "r")
    return np.linalg.solve(R, np.linalg.solve(R.T, A.T))


def _leverages(X, Z, r, w):
    """Each row's shares in the coefficients, and its leverages in the mean and in the scale."""
    s = np.maximum(r.s, 1e-10 * r.s.mean())  # on a boundary row
    of_beta, of_gamma = _solve_gram(X, w / s).T, _solve_gram(Z, w * r.s1**2 / s).T
    shares = np.hstack([of_beta * w[:, None], of_gamma * (w * r.s1 / 2)[:, None]])
    return shares, np.sum(of_beta * X, 1) * w / s, np.sum(of_gamma * Z, 1) * w * r.s1**2 / s


def _by_group(values, groups):
    return np.array([values[groups == label].sum(axis=0) for label in np.unique(groups)])


def _mean_scale(X, y, Z, theta, scale, w, added, boundary):
    inside, added = ~np.isin(np.arange(len(y)), boundary), np.broadcast_to(added, len(y))
    point = X[inside], y[inside], Z[inside], theta, scale, w[inside], added[inside]
    return loss(*point) / w[inside].mean()


def degrees_of_freedom(X, y, Z, theta, scale, groups=None, w=1, boundary=(), added=0):
    """Satterthwaite's for each coefficient; and the variance that the pooled tails would give."""
    r, w, k = rows(X, y, Z, theta, scale), np.broadcast_to(w, len(y)), X.shape[1]
    groups = np.arange(len(y)) if groups is None else groups
    mean_scale = _mean_scale(X, y, Z, theta, scale, w, added, boundary)
    shares, _, hz = _leverages(X, Z, r, w)
    square, bend = np.minimum(r.s / mean_scale, 1) ** 2, np.clip(r.s * r.s2 / r.s1**2, 0, 1)
    quiet = square / (square + bend * (1 - square))
    e, inside = (np.delete(values, list(boundary)) for values in (r.e, w * quiet))
    kurtosis = np.average(e**4, weights=inside) / np.average(e**2, weights=inside) ** 2
    a, over_s = (_by_group(A**2, groups) for A in (shares, shares[:, :k] / r.s[:, None]))
    noise = 2 * np.sum(a**2, axis=0) + max(kurtosis - 3, 0) * np.sum(shares**4, axis=0)
    degrees = np.maximum(2 * a.sum(axis=0) ** 2 / noise, 2)
    carrying = over_s.sum(axis=0) ** 2 / np.sum(over_s**2, axis=0)
    degrees[:k] = np.minimum(degrees[:k], np.maximum(carrying - 1, 1.5))
    tails = max(np.average((e**2 - 1) ** 2, weights=inside), 2)
    return np.minimum(degrees, len(a) - 1), tails / (1 - np.minimum(hz, 0.5)) @ shares**2


def with_floor(covariance, degrees, pooled, k):
    own = np.diag(covariance)
    ratio = np.maximum((degrees * own + 50 * pooled) / (degrees + 50) / own, 1)
    ratio[:k] = 1
    return covariance * np.sqrt(np.outer(ratio, ratio))


def _free_directions(X, Z, held, scale):
    """Those that move no held row's mean, nor on a bounded scale its t."""
    sides = X[held], Z[held] * (scale in BOUNDED)
    return block_diag(*(null_space(A) if A.any() else np.eye(A.shape[1]) for A in sides))


def _newton_step(X, y, Z, theta, scale, w, added, kept, held, gradient=None, coupled=True):
    """That of the kept rows. The held ones among them stay on the boundary."""
    inside, k = kept & ~held, X.shape[1]
    point = X[inside], y[inside], Z[inside], theta, scale, w[inside], added[inside]
    H, free = hessian(*point) * inside.sum(), _free_directions(X, Z, kept & held, scale)
    if not coupled or (Z.shape[1] == 1 and np.ptp(Z) == 0):
        H[:k, k:] = H[k:, :k] = 0
    gradient = scores(*point).sum(axis=0) if gradient is None else gradient
    return -free @ np.linalg.solve(free.T @ H @ free, free.T @ gradient)


def leave_out_steps(X, y, Z, theta, scale, groups=None, w=1, added=0, boundary=()):
    """Each row's step from its leverages. A heavy row, or a cluster, takes an exact one."""
    w, added, k = np.broadcast_to(w, len(y)), np.broadcast_to(added, len(y)), X.shape[1]
    r, held = rows(X, y, Z, theta, scale, added), np.isin(np.arange(len(y)), boundary)
    model, everyone = (X, y, Z, theta, scale, w, added), np.ones(len(y), bool)
    mean_scale = _mean_scale(*model, boundary)
    reach = np.maximum(r.s, mean_scale)

    def exact(own):
        step = _newton_step(*model, ~own, held)
        move = np.sqrt(np.average((r.s1 * (Z @ step[k:]) / reach)[own] ** 2, weights=w[own]))
        plain = _newton_step(*model, ~own, held, coupled=False)[:k]
        first = _newton_step(*model, everyone, held, scores(*model)[own & ~held].sum(axis=0))[:k]
        coupling, rest = step[:k] - plain, ~own & ~held
        lengths = (w / r.s)[rest] @ (X[rest] @ np.array([coupling, plain, first]).T) ** 2
        most = max(k * mean_scale * w.mean() / 2, lengths[1] / 2, 4 * lengths[2])
        kept = 1 / max(move**2, 1, np.sqrt(lengths[0] / most))
        return np.r_[plain + kept * coupling, step[k:] / max(move, 1)]

    if groups is not None:
        return np.array([exact(groups == label) for label in np.unique(groups)])
    _, hx, hz = _leverages(X, Z, r, w)
    aside = held | (hx > 0.6) | (hz > 0.999)
    hx, hz = hx * ~aside, hz * ~aside
    E = r.e**2 / (1 - hx)
    c = np.maximum(1, E - r.s * r.s2 / r.s1**2 * (E - 1) / 2)
    aside |= 1 - c * hz < 0.1
    room = np.maximum(1 - c * hz, hz * np.abs(r.square - 1) / 2 * r.s / reach)
    enlarged = scores(*model) / np.repeat([1 - hx, room], [k, Z.shape[1]], axis=0).T
    steps = -_newton_step(*model, everyone, held, enlarged.T).T
    for row in np.flatnonzero(aside):
        steps[row] = exact(np.arange(len(y)) == row)
    return steps


def jackknife(X, y, Z, theta, scale, groups=None, w=1, added=0, boundary=()):
    """The covariance and the degrees of freedom."""
    steps = leave_out_steps(X, y, Z, theta, scale, groups, w, added, boundary)
    degrees, pooled = degrees_of_freedom(X, y, Z, theta, scale, groups, w, boundary, added)
    return with_floor(steps.T @ steps, degrees, pooled, X.shape[1]), degrees


def multiway_covariance(influence, columns, k):
    """By inclusion and exclusion, with fixest's default factor."""
    n, total = len(influence), 0
    for size in range(1, len(columns) + 1):
        for way in combinations(columns, size):
            cells = np.unique(np.column_stack(way), axis=0, return_inverse=True)[1].ravel()
            sums = np.array([np.bincount(cells, column) for column in influence.T]) / n
            total = total + (-1) ** (size + 1) * sums @ sums.T
    fewest = min(len(np.unique(column)) for column in columns)
    return total * fewest / (fewest - 1) * (n - 1) / (n - k)


def difference_from_ols(X, y, s, w=1):
    """Each row's share in the estimate less OLS, where the estimate weighs it by w/s."""
    w = np.broadcast_to(w, len(y))
    ols = np.linalg.solve((X.T * w) @ X, X.T * w)
    ours = np.linalg.solve((X.T * w / s) @ X, X.T * w / s)
    leverage = np.sum(X * ols.T, axis=1)
    return ((ours - ols) * (y - X @ (ols @ y)) / np.sqrt(1 - leverage)).T


def hac_covariance(influence, lags):
    total = influence.T @ influence
    for lag in range(1, lags + 1):
        product = influence[lag:].T @ influence[:-lag]
        total += (1 - lag / (lags + 1)) * (product + product.T)
    return total / len(influence) ** 2


def boundary_covariance(X, y, Z, theta, boundary):
    """For the linear scale: invert the other rows' Hessian where the boundary rows allow."""
    e = rows(X, y, Z, theta, "linear").e
    rest = np.setdiff1d(np.arange(len(y)), boundary)
    # On a boundary row r/s is rounding over rounding. The first-order condition gives it exactly.
    e[boundary] = np.linalg.lstsq(X[boundary].T, -X[rest].T @ e[rest], rcond=None)[0]
    free = np.linalg.svd(np.hstack([X, Z * e[:, None]])[boundary])[2][len(boundary) :].T
    G = hessian(X[rest], y[rest], Z[rest], theta, "linear") * len(rest)
    bread = free @ np.linalg.solve(free.T @ G @ free, free.T)
    m = np.hstack([-X * e[:, None], -Z * (e[:, None] ** 2 - 1) / 2])
    return bread @ m.T @ m @ bread


def _newton(X, y, Z, theta, scale, w, added, mu, on_step):
    k = X.shape[1]

    def merit(theta):
        t = Z @ theta[k:]
        if scale in BOUNDED and t.min() <= 0:
            return np.inf
        with np.errstate(all="ignore"):
            return loss(X, y, Z, theta, scale, w, added) - (mu * np.log(t).mean() if mu else 0)

    for _ in range(500):
        on_step()
        g, H = (f(X, y, Z, theta, scale, w, added) for f in (gradient, hessian))
        if mu:
            t = Z @ theta[k:]
            g[k:] -= mu * (Z.T / t).mean(axis=1)
            H[k:, k:] += mu * (Z.T / t**2) @ Z / len(y)
        size = np.sqrt(np.abs(np.diag(H)))
        values, vectors = np.linalg.eigh(H / np.outer(size, size))
        step = -vectors @ (vectors.T @ (g / size) / np.maximum(np.abs(values), 1e-15)) / size
        current, length = merit(theta), 1.0
        slack = 1e-14 * abs(current)
        while not merit(theta + length * step) <= current + 1e-4 * length * (g @ step) + slack:
            length /= 2
        theta = theta + length * step
        if -(g @ step) < 1e-18 * abs(current):
            return theta
    raise RuntimeError("the reference did not converge")


def fit(X, y, Z, scale, w=1, added=0, on_step=lambda: None):
    """Newton from OLS, down a barrier path for a bounded scale. Z's first column is constant."""
    beta = np.linalg.lstsq(X, y, rcond=None)[0]
    sigma = np.sqrt(np.mean((y - X @ beta) ** 2))
    theta = np.r_[beta, INVERSES[scale](sigma), np.zeros(Z.shape[1] - 1)]
    for mu in sigma * np.logspace(-2, -10, 5) if scale in BOUNDED else [0]:
        theta = _newton(X, y, Z, theta, scale, w, added, mu, on_step)
    return theta


def absorbed_mean_variance(X, labels, s, cov, new, new_labels):
    """Of the fitted mean at new rows, with one absorbed factor."""
    own, wanted = (each[:, None] == np.unique(labels) for each in (labels, new_labels))
    precision = (1 / s) @ own
    centred = new - wanted @ ((own.T / s) @ X / precision[:, None])
    effects = wanted @ (own.sum(axis=0) / precision**2)
    return np.einsum("ij,jk,ik->i", centred, cov, centred) + effects


def student(z, degrees):
    """The closed form that stands for a quantile of t, at a normal score."""
    return np.sign(z) * np.sqrt(degrees * np.expm1(z**2 * (degrees - 1.5) / (degrees - 1) ** 2))


def new_quantiles(X, y, Z, theta, cov, scale, new_X, new_Z, shares, shrunk=False):
    """For rows of one weight, none on the boundary. The shape is from the sorted residuals."""
    (n, k), m, z = X.shape, Z.shape[1], norm.ppf(shares)
    r, left = rows(X, y, Z, theta, scale), 1 - k / n
    pooled, inflation = np.linalg.lstsq(X, y, rcond=None)[1][0] / (n - k), 1 if shrunk else 1 / left
    u, new_u = (np.sum(A @ cov[:k, :k] * A, axis=1) for A in (X, new_X))
    is_swollen = np.mean(r.e**2) > 1.5 * inflation
    variance = np.maximum(inflation * r.s**2, u * (n < 30 * k or is_swollen))
    e = np.sort(r.e * r.s / np.sqrt(variance))
    kurtosis = np.mean(e**4) / np.mean(e**2) ** 2
    gain = np.log(pooled / variance).sum() / max(1, (kurtosis - 1) / 2)
    trust = 1 - 1.5 * (m - 1) / gain if gain > 1.5 * (m - 1) > 0 else 0
    if (1 - trust) ** 2 * abs(np.log(pooled / variance).mean()) > 0.005:
        e = np.sort(r.e * r.s / np.sqrt(pooled ** (1 - trust) * variance**trust))
    scores = norm.ppf((np.arange(n) + 0.625) / (n + 0.25))
    shape = n / (n + 20) * np.interp(z, scores, e / min(np.sqrt(np.mean(e**2)), 1) - scores)

    s = SCALES[scale](new_Z @ theta[k:])[0].clip(r.s.min(), r.s.max() if scale == "exp" else None)
    v = pooled ** (1 - trust) * np.maximum(inflation * s**2, new_u) ** trust
    leverage = np.sum(new_Z @ np.linalg.inv(Z.T @ Z) * new_Z, axis=1)
    degrees = 1 / (trust**2 / np.maximum(left / leverage, 3) + (1 - trust**2) / (n - k))
    t = student(z[:, None], np.maximum(degrees, 3))
    return (new_X @ theta[:k] + t * np.sqrt(v + new_u) + shape[:, None] * np.sqrt(v)).T
