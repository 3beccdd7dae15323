"""Fits that are stopped, or that cannot be finished."""

import warnings
from itertools import count

import numpy as np
import pytest
import reference
from dirty import dirty_sample
from samples import EVERY_SCALE, boundary_sample, mild_sample

import mvr

ROW = np.arange(60)


class StopError(Exception):
    pass


def failing_scale(calls, domain):
    """A linear scale, or exp, that raises an error at the given call."""
    made = count(1)

    def s(t):
        if next(made) == calls:
            raise StopError
        return t if domain == "positive" else np.exp(t)

    slopes = (np.ones_like, np.zeros_like) if domain == "positive" else (np.exp, np.exp)
    return mvr.Scale(s, *slopes, domain=domain)


@pytest.mark.filterwarnings("ignore::mvr.BoundaryWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("domain", "options"),
    [
        ("positive", {"cov": "HC3"}),
        ("positive", {"cov": mvr.Cluster(ROW // 3), "compare": True}),
        ("real", {"efficient": True, "cov": mvr.HAC(2)}),
        ("real", {"shrink": True}),
        ("real", {"absorb": ROW // 10}),
    ],
)
def test_a_fit_stops_at_any_point(domain, options):
    X, y = boundary_sample(0, 60) if domain == "positive" else mild_sample(0, 60, 1)
    y = y * np.exp(4 * X[:, 0] / X.std()) if options.get("shrink") else y
    for calls in count(1):
        try:
            fit = mvr.fit(X, y, failing_scale(calls, domain), **options)
        except StopError:
            continue
        break
    assert calls > 25  # finding the units takes under 20, so the solver itself was stopped
    assert fit.converged


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(10))
def test_an_unfinished_barrier_ends_at_its_best_point(seed):
    X, y = dirty_sample(seed, 200, 2)
    losses = [mvr.fit(X, y, max_iter=limit).loss for limit in range(1, 12)]
    assert np.all(np.diff(losses) <= 1e-8 * losses[0])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(4))
def test_an_unfinished_fit_is_no_worse_than_a_start_beside_the_boundary(seed):
    """The barrier first leads uphill from there."""
    X, y = boundary_sample(seed, 60)
    optimum = mvr.fit(X, y)
    start = optimum.params.copy()
    start[len(optimum.beta)] += 0.002 * optimum.ols_loss
    design = reference.with_constant(X)
    for limit in range(1, 6):
        fit = mvr.fit(X, y, start=start, max_iter=limit)
        assert not fit.converged
        assert fit.loss <= reference.loss(design, y, design, start, "linear")
        assert fit.loss == pytest.approx(reference.loss(design, y, design, fit.params, "linear"))


@pytest.mark.parametrize("scale", EVERY_SCALE)
@pytest.mark.parametrize("options", [{}, {"cov": "HC3"}, {"shrink": True}], ids=str)
def test_a_small_dirty_fit_is_a_minimum_or_warns(scale, options):
    quiet = 0
    for seed in range(60 if isinstance(EVERY_SCALE[scale], str | mvr.Power) else 10):
        X, y = dirty_sample(seed, 14 + seed % 20, 1 + seed % 2)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit = mvr.fit(X, y, EVERY_SCALE[scale], intercept=True, **options)
            except ValueError:
                continue
        if not caught:
            quiet += 1
            assert fit.converged
            assert np.all(fit.se > 0)
        if not caught and not options:
            X = reference.with_constant(X)
            step = reference.influence(X, y, X, fit.params, scale, 1).mean(axis=0)
            assert np.abs(step / fit.se).max() < 1e-3
    assert quiet > 0
