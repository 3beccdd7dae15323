"""Each flag has a problem that raises it, and every route that can take that problem agrees."""

import ctypes
import warnings
from ctypes import byref, c_int64, c_void_p

import dask
import dask.array as da
import numpy as np
import pytest
from c_library import Result, data_of, fit_in_c
from numpy.testing import assert_allclose
from samples import boundary_sample, mild_sample

import mvr
from mvr import _core
from mvr._common.flags import FLAGS, MEANINGS

RNG, ROW = np.random.default_rng(0), np.arange(300)
X, Y = mild_sample(0, 300, 2)
SINE, PAIR, ONES = np.sin(ROW // 2), np.column_stack([ROW == 0, ROW == 1]), np.ones(300)
SHARES = np.array([0.025, 0.975])
BATCH, DASK, C = "batch", "dask", "c"
EVERY = BATCH, DASK, C


def case(x, y, routes=EVERY, **options):
    """`routes` are those that offer what it needs."""
    arrays = {"X": np.column_stack([x]), "y": y}
    arrays |= {name: options.pop(name) for name in ("Z", "weights") if name in options}
    return {name: np.asarray(own, float) for name, own in arrays.items()}, options, routes


def coded_age():
    rng = np.random.default_rng(1)
    age = rng.uniform(20, 70, 80_000)
    y = 0.03 * age + np.exp(2 - 0.01 * age) * rng.normal(size=80_000)
    age[17] = 999
    return age, y


def gross_outlier():
    group, y = np.arange(400) % 4, RNG.normal(size=400)
    y[6] = 1e10
    return group[:, None] == np.arange(1, 4), y


def chain():
    step = np.arange(2000)
    chain = np.add.outer(step // 2, [0, 0, 1, 1])  # a third factor's links get no preconditioner
    labels = np.column_stack([np.repeat(step, 4), np.repeat(step * 3 // 4, 4), chain.ravel()])
    x, y = RNG.normal(size=(2, 8000))
    return case(x, y, (), Z=np.ones(8000), absorb=labels, max_iter=5)


def dilutions():
    x = np.geomspace(1, 1e7, 7).repeat(200)
    return case(x, x + 0.05 * x * RNG.normal(size=1400), scale="exp", Z=np.log(x), shrink=True)


def wrong_scale():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=(30, 2))
    return case(x, x[:, 0] ** 2 + rng.standard_t(2, 30), scale="exp", assume="mean-variance")


CASES = {
    "not_converged": case(X, Y, max_iter=1),
    "unsolved_effects": chain(),
    # Only a pilot fit comes across the other minimum, and under exp Dask has none.
    "other_minimum": case(*coded_age(), (BATCH, C), scale="exp"),
    "boundary": case(*boundary_sample(0, 40)),
    "pinned_mean": case(ROW < 20, np.where(ROW < 20, 2, Y)),
    "lone_on_boundary": case(np.c_[X, ROW == 0], Y),
    "lone": case(np.c_[X, ROW == 0], Y, Z=X, cov="HC3"),
    "singular": case(np.c_[np.sin(ROW), ROW < 2], Y, Z=np.c_[np.sin(ROW), PAIR], efficient=True),
    "flat": case(np.c_[SINE, ROW < 2], Y * (2 + SINE), Z=np.c_[SINE, PAIR], cov="HC0"),
    "negative_variance": wrong_scale(),
    "lost_to_rounding": case(*gross_outlier()),
    "zero_variance": case(np.c_[ROW < 20, ROW >= 20], np.where(ROW < 20, 2, Y), Z=ONES, cov="HC0"),
    "repaired": case(X, Y, (DASK,), cov="cluster", groups=np.c_[ROW % 3, ROW // 100]),
    "uncounted_effects": case(X, Y, (), absorb=ROW // 3, cov="HC0"),
    "unsettled": dilutions(),
    "two_valued": case(X, np.median(Y) < Y, scale="exp"),
    "few_clusters": case(X, Y, cov="cluster", groups=ROW // 5, weights=np.where(ROW < 25, 1, 1e-4)),
    "few_periods": case(X, Y, (BATCH, C), cov="HAC", groups=ROW // 30),
    "failed_resamples": case(np.c_[X, ROW < 3], Y, (), Z=X, cov=mvr.Bootstrap(99, 0)),
}


def in_python(route, arrays, options):
    """The fit, and the classes of its warnings."""
    options, wrap = dict(options), np.asarray
    if route == DASK:
        wrap = lambda array: da.from_array(array, (len(array) // 3 + 1, -1)[: array.ndim])  # noqa: E731
    if (groups := options.pop("groups", None)) is not None:
        options["cov"] = (
            mvr.HAC(1, groups) if options["cov"] == "HAC" else mvr.Cluster(wrap(groups))
        )
    arrays = {name: wrap(array) for name, array in arrays.items()}
    x, y = arrays.pop("X"), arrays.pop("y")
    with warnings.catch_warnings(record=True) as said, dask.config.set(scheduler="sync"):
        warnings.simplefilter("always")
        call, outcome = (mvr.fit_many, y[None]) if route == BATCH else (mvr.fit, y)
        found = call(x, outcome, **arrays, **options)
    return found, {warning.category.__name__ for warning in said}


def in_c(arrays, options, status):
    """The names of its flags, and the intervals of the first rows."""
    params, predictive = np.empty(20), np.empty(64 + 22**2)
    result = Result(
        ctypes.sizeof(Result), 20, params.ctypes.data, predictive=predictive.ctypes.data
    )
    chosen = {
        "scale": ["linear", "exp"].index(options.get("scale", "linear")),
        "covariance": {"HC0": 1, "HC3": 3, "cluster": 4, "HAC": 5}.get(options.get("cov"), 7),
        "assume": 2 if "assume" in options else 0,
        "efficient": "efficient" in options,
        "shrink": "shrink" in options,
        "max_iterations": options.get("max_iter", 200),
    }
    if "groups" in options:
        groups = options["groups"].astype(np.int64)
        chosen |= {"groups": groups.ctypes.data, "group_count": int(groups.max()) + 1, "lags": 1}
    given = {name.lower(): array for name, array in arrays.items()}
    library = fit_in_c(data_of(**given), result, status, **chosen)
    library.mvr_flag_name.restype = ctypes.c_char_p
    bits = [c_int64(1 << bit) for bit in range(63) if result.flags >> bit & 1]
    limits, rows = np.empty((5, 2)), {name: given[name][:5] for name in given.keys() & {"x", "z"}}
    arguments = c_void_p(SHARES.ctypes.data), c_int64(2), c_void_p(limits.ctypes.data)
    library.mvr_quantiles(byref(result), data_of(**rows), *arguments)
    return {library.mvr_flag_name(bit).decode() for bit in bits}, limits


def flags_of(fit):
    return {name for name, flag in FLAGS.items() if fit._record.flags & flag}


def interval_of(fit, arrays):
    return fit.predict_interval(arrays["X"][:5], Z=arrays["Z"][:5] if "Z" in arrays else None)


def with_either_of_the_pair(notes):
    return [note.replace("scale is zero: 1.", "scale is zero: 0.") for note in notes]


def test_every_flag_has_a_case():
    assert set(FLAGS) == {*CASES, "unidentified"}


@pytest.mark.parametrize("name", CASES)
def test_every_route_agrees(name):
    arrays, options, routes = CASES[name]
    fit, warned = in_python(None, arrays, options)
    assert name in flags_of(fit)
    assert warned == {MEANINGS[FLAGS[own]].warning for own in flags_of(fit)} - {""}
    notes = fit.summary()._notes
    assert len(notes) >= len(flags_of(fit))
    assert "{" not in "".join(notes)
    for route in set(routes) - {C}:
        other, other_warned = in_python(route, arrays, options)
        if route == BATCH:
            assert other.status[0] == ("ok" if fit.converged else "not_converged")
            other = other[0]
        assert (flags_of(other), other_warned) == (flags_of(fit), warned), route
        if route == BATCH or not flags_of(fit) & {"singular", "flat"}:
            assert other.summary()._notes == notes, route
            assert_allclose(interval_of(other, arrays), interval_of(fit, arrays), 1e-5, 1e-6)
        else:  # Dask may end at another point of the minimum, with the pair's other row at zero
            assert with_either_of_the_pair(other.summary()._notes) == with_either_of_the_pair(notes)
    if C in routes and _core.HAS_LIBRARY:
        statuses = {"not_converged": 1, "singular": 2, "flat": 2, "lost_to_rounding": 4}
        status = min((statuses[own] for own in flags_of(fit) & statuses.keys()), default=0)
        flags, limits = in_c(arrays, options, status)
        assert flags == flags_of(fit)
        assert_allclose(limits, interval_of(fit, arrays), 1e-5, 1e-6)


def test_only_a_batch_has_a_group_that_cannot_identify_a_coefficient():
    data = {"y": Y, "g": np.array(list("abc"))[ROW % 3], "shop": (ROW < 150) & (ROW % 3 > 0)}
    with pytest.warns(mvr.ModelWarning, match="cannot identify"):
        whole, lacking = mvr.fit_formula("y ~ g", data, by="shop")
    assert (flags_of(whole), flags_of(lacking)) == (set(), {"unidentified"})
    assert "cannot identify Intercept" in "".join(lacking.summary()._notes)


def test_dask_refuses_labels_that_look_alike_in_different_partitions():
    labels = np.array([f"firm {j}" for j in ROW // 10], object)
    labels[-1] = "firm 0 "
    with pytest.raises(ValueError, match="differ only by spaces"):
        in_python(DASK, {"X": X, "y": Y}, {"cov": "cluster", "groups": labels})
