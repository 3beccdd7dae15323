"""One regression, and every way to give it to mvr. test_every_way.py compares them."""

import pickle
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from containers import HEAVY_CONTAINERS, LIGHT_CONTAINERS, NAMED
from scipy import sparse

import mvr
from mvr.sklearn import MVRegressor

FORMATS = ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"]
FIRST_LABEL = 1_600_000_000_000_000_001  # floats cannot tell it from the next


@dataclass
class Case:
    """The columns are whole numbers from 0 to 127, so that every type holds them exactly."""

    seed: int
    levels: int
    scale: object
    cov: str | None
    options: dict  # those that are the same in every way
    weights: bool
    counts: bool
    missing: bool
    collinear: bool
    own_z: bool
    read_only: bool
    sparse_as: tuple  # format, type, "array" or "matrix"
    # The container of X and that of the other arguments, by their places in a list; whether a
    # missing value is marked or is NaN; the types of the first two columns; and the labels' seed.
    held_as: tuple = (0, 0, False, ("f8", "f8"), 0)

    def __post_init__(self):
        rng, n = np.random.default_rng(self.seed), 25 * self.levels + 200
        self.unit = rng.permutation(n) % self.levels
        a, b = rng.integers(9, size=n) + 2 * self.unit, rng.integers(3, size=n)
        spanned = {"c": b + self.unit % 3} if self.collinear else {}
        dummies = {f"u{j}": self.unit == j for j in range(1, self.levels)}
        self.names = ["a", "b", *dummies, *spanned]
        self.X = np.column_stack([a, b, *dummies.values(), *spanned.values()]).astype(float)
        self.y = a - b + np.sin(self.unit) + (2 + b + a / 30) * rng.standard_normal(n)
        self.y[3] = np.nan if self.missing else self.y[3]
        self.vectors = {"weights": rng.choice([0, 0.5, 1, 3], n, p=[0.04, 0.32, 0.32, 0.32])}
        self.vectors["counts"] = rng.integers(1, 4, n)
        self.vectors = {name: v for name, v in self.vectors.items() if getattr(self, name)}
        self.labels = {"g": rng.integers(9, size=n), "h": rng.integers(8, size=n)}
        # New rows lie far from their level's mean. The last breaks any relation among the columns.
        self.new, self.new_unit = self.X[:12].copy(), self.unit[:12]
        self.new[:, 0] = self.new[::-1, 0]
        self.new[-1, -1] += self.collinear
        self.held = []

    def hold(self, value):
        """Note what an input holds, and make it read-only if the case says so."""
        for array in arrays_of(value) if self.read_only else ():
            array.flags.writeable = False
        self.held.append((value, contents(value)))
        return value

    def keywords(self, g, h):
        covariances = {"cluster": lambda: mvr.Cluster(g), "two-way": lambda: mvr.Cluster([g, h])}
        covariances |= {"HAC": lambda: mvr.HAC(1, g), "bootstrap": lambda: mvr.Bootstrap(9, 0)}
        covariances |= {"jackknife": mvr.Jackknife, "cluster jackknife": lambda: mvr.Jackknife(g)}
        return self.options | {
            "scale": self.scale,
            "cov": covariances.get(self.cov, lambda: self.cov)(),
            "missing": "drop" if self.missing else "raise",
            "collinear": "drop" if self.collinear else "raise",
        }

    def groups(self, g, h):
        labels = {"cluster": g, "cluster jackknife": g, "two-way": [g, h]}
        return {"groups": labels[self.cov]} if self.cov in labels else {}


def arrays_of(value):
    if sparse.issparse(value):
        parts = [getattr(value, name, None) for name in ("data", "indices", "indptr", "row", "col")]
        return [part for part in parts if isinstance(part, np.ndarray)]
    return [value] if isinstance(value, np.ndarray) else []


def contents(value):
    if isinstance(value, dict):
        return list(map(contents, value.values()))
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.to_csv(), str(value.dtypes)
    if type(value).__module__.startswith(("polars", "pyarrow")):
        return np.asarray(value).tobytes() if len(np.shape(value)) == 1 else value_lists(value)
    held = [repr(a.tolist()) if a.dtype == object else a.tobytes() for a in arrays_of(value)]
    return held, value.toarray().tobytes() if sparse.issparse(value) else None


def value_lists(frame):
    import polars as pl

    return repr(pl.DataFrame(frame).rows())


@dataclass
class Given:
    """A fit, and how its methods are given rows."""

    fit: object
    own: dict  # X, y, and any Z and absorb
    vectors: dict  # weights and counts
    groups: dict
    new: dict  # X, and any Z and absorb
    new_z: object
    rows: object = None  # which of the dense fit's rows it has, if not each once
    model: object = None  # what predicts, if not the fit


def through(case, matrix, vector, fit=mvr.fit):
    """`matrix(values, names)` and `vector(values, name)` make the arguments."""

    def regressors(X):
        found = {"X": case.hold(matrix(X, case.names))}
        return found | ({"Z": case.hold(matrix(X[:, :2], ["a", "b"]))} if case.own_z else {})

    own, new = regressors(case.X) | {"y": case.hold(vector(case.y, "y"))}, regressors(case.new)
    vectors = {name: case.hold(vector(v, name)) for name, v in case.vectors.items()}
    g, h = (case.hold(vector(v, name)) for name, v in case.labels.items())
    result = fit(**own, **vectors, **case.keywords(g, h))
    return Given(result, own, vectors, case.groups(g, h), new, new.get("Z", new["X"]))


def copy_of(values, names):
    return values.copy()


def dense(case, fit=mvr.fit):
    return through(case, copy_of, copy_of, fit)


def strided_float32(case):
    return through(case, lambda X, _: np.asfortranarray(X[::-1], np.float32)[::-1], copy_of)


def messy(X, kind, dtype, family):
    """Each row's entries in reverse order, and each as the sum of two."""
    rows, columns = np.nonzero(X[:, ::-1])
    rows, columns = np.repeat(rows, 2), np.repeat(X.shape[1] - 1 - columns, 2)
    values = X[rows, columns] // 2
    values[::2] += X[rows, columns][::2] % 2
    if kind == "csr":
        parts = values.astype(dtype), columns, np.searchsorted(rows, np.arange(len(X) + 1))
        return getattr(sparse, f"csr_{family}")(parts, X.shape)
    if kind == "csc":
        return messy(X.T, "csr", dtype, family).T
    entries = getattr(sparse, f"coo_{family}")((values.astype(dtype), (rows, columns)), X.shape)
    return entries.asformat(kind)


def as_sparse(case):
    return through(case, lambda X, _: messy(X, *case.sparse_as), copy_of)


def as_pandas(case):
    def frame(X, names):
        return pd.DataFrame(X, columns=names).astype({"a": "Int64", "b": np.int8})

    found = through(case, frame, lambda v, name: pd.Series(v, name=name))
    found.new["X"] = case.hold(found.new["X"].iloc[:, ::-1])  # names decide, not positions
    return found


def as_polars(case):
    import polars as pl

    return through(
        case,
        lambda X, names: pl.DataFrame(X, names, orient="row").cast({"b": pl.UInt8}),
        lambda v, name: pl.Series(name, v, nan_to_null=True),
    )


def as_arrow(case):
    import pyarrow as pa

    return through(
        case,
        lambda X, names: pa.table(list(X.T), names),
        lambda v, _: pa.array(v, from_pandas=True),
    )


def in_containers(case, containers, reordered=None):
    """The labels are in any order, which is the same in all but the `reordered` argument."""
    first, second, marked, types, seed = case.held_as
    of_matrix, of_vector = (containers[i % len(containers)] for i in (first, second))

    def labels(count, name=None):
        found = np.random.default_rng(seed).permutation(count)
        return found[::-1] if name and name == reordered else found

    def matrix(X, names):
        columns = dict(zip(names, X.T, strict=True))
        typed = {name: columns[name].astype(kind) for name, kind in zip("ab", types, strict=True)}
        return of_matrix(columns | typed, labels(len(X)), marked)

    return through(case, matrix, lambda v, name: of_vector(v, labels(len(v), name), marked))


def formula_in_containers(case, containers):
    first, _, marked, types, seed = case.held_as

    def frame(columns):
        columns = {name: np.array(values) for name, values in columns.items()}
        columns["unit"] = case.unit[: len(columns["a"])]
        columns |= {
            name: columns[name].astype(kind) for name, kind in zip("ab", types, strict=True)
        }
        labels = np.random.default_rng(seed).permutation(len(columns["a"]))
        container = containers[first % len(containers)]
        if container in NAMED:
            return container(columns, labels, marked)
        return {name: container(values, labels, marked) for name, values in columns.items()}

    return _formula(case, SimpleNamespace(DataFrame=frame), "C(unit)")


def _formula(case, library, terms, fit=mvr.fit_formula):
    """The row that lacks y lacks its unit's label too."""

    def frame(X, unit, **others):
        labels = [FIRST_LABEL + int(u) for u in unit]
        labels[3] = None if case.missing and others else labels[3]
        columns = dict(zip(case.names, X.T, strict=True)) | others | {"state": unit // 2}
        if library is pd:
            return case.hold(pd.DataFrame(columns | {"unit": pd.array(labels, "Int64")}))
        return case.hold(library.DataFrame(columns | {"unit": labels}))

    data = frame(case.X, case.unit, y=case.y, **case.vectors, **case.labels)
    new = frame(case.new, case.new_unit)
    text = f"y ~ a + b + {terms}{' + c' * case.collinear}{' | a + b' * case.own_z}"
    keywords = {"compare": False} | case.keywords("g", "h") | {name: name for name in case.vectors}
    vectors = {"counts": "counts"} if case.counts else {}  # the others are found again by name
    return Given(fit(text, data, **keywords), {"X": data}, vectors, {}, {"X": new}, new)


def pandas_formula(case):
    return _formula(case, pd, "C(unit)")


def polars_formula(case):
    import polars as pl

    return _formula(case, pl, "C(unit)")


def polars_formula_with_effects(case):
    import polars as pl

    return _formula(case, pl, "fe(unit) + fe(state)")


def absorbed(case, matrix=copy_of):
    columns = [0, 1, -1] if case.collinear else [0, 1]
    found = through(
        case,
        lambda X, _: matrix(X[:, columns if X.shape[1] > 2 else [0, 1]], None),
        copy_of,
        lambda **given: mvr.fit(**given, absorb=case.hold(case.unit)),
    )
    found.own["absorb"], found.new["absorb"] = case.unit, case.new_unit
    return found


def sparse_absorbed(case):
    return absorbed(case, lambda X, _: messy(X, *case.sparse_as))


def in_batch(case):
    return dense(
        case, lambda X, y, **given: mvr.fit_many(X, case.hold(np.array([-y, y])), **given)[1]
    )


@dataclass
class OwnLabel:
    """A batch that predicts as its fit for one label does."""

    fits: object
    given: dict

    def __getattr__(self, name):
        given = {k: v for k, v in self.given.items() if k != "Z" or name != "predict"}
        return lambda X, **others: getattr(self.fits, name)(X, **given, **others)


def _among_others(case):
    """The case's rows in their order, as the group "own", shuffled into two other groups."""
    rng, n = np.random.default_rng(case.seed), len(case.y)
    labels = rng.permutation(np.repeat(["own", "other", "tiny"], [n, n - 7, 2]))
    rows = np.empty(len(labels), int)
    rows[labels == "own"], rows[labels != "own"] = np.arange(n), rng.permutation(n)[: n - 5]
    return labels, rows, np.where(labels == "own", 1, -3)


def by_label(case, trip=lambda fits: fits):
    labels, rows, factor = _among_others(case)
    batches = []

    def fit(X, y, cov, **given):
        given |= {k: case.hold(given[k][rows]) for k in given.keys() & {"Z", *case.vectors}}
        given["cov"] = case.keywords(*(each[rows] for each in case.labels.values()))["cov"]
        batches.append(trip(mvr.fit_many(X[rows], factor * y[rows], by=labels, **given)))
        return batches[0][1]

    found = dense(case, fit)
    given = {"by": ["own"] * len(case.new), "Z": found.new.get("Z")}
    return replace(found, model=OwnLabel(batches[0], given))


def formula_by_label(case, trip=lambda fits: fits):
    labels, rows, factor = _among_others(case)
    batches = []

    def fit(text, data, **given):
        table = data.iloc[rows].assign(shop=labels, y=lambda table: factor * table.y)
        batches.append(trip(mvr.fit_formula(text, table, by="shop", **given)))
        return batches[0][1]

    found = _formula(case, pd, "C(unit)", fit=fit)
    new = found.new_z.assign(shop="own")
    return replace(found, new={"X": new}, model=OwnLabel(batches[0], {}))


def on_dask(case):
    import dask.array as da

    def fit(X, y, **given):
        return mvr.fit(da.from_array(X, (130, 2)), da.from_array(y, 170), **given)

    return dense(case, fit)


def repeated(case):
    rows = np.repeat(np.arange(len(case.y)), case.vectors.get("counts", 1))
    copy = replace(case, counts=False)
    copy.X, copy.y, copy.held = case.X[rows], case.y[rows], case.held
    copy.vectors = {name: case.vectors[name][rows] for name in copy.vectors}
    copy.labels = {name: labels[rows] for name, labels in case.labels.items()}
    return replace(dense(copy), rows=rows)


def regressor(case, matrix=copy_of):
    models = []

    def fit(X, y, Z=None, weights=None, *, missing, collinear, **options):
        models.append(MVRegressor(scale_features=None if Z is None else [0, 1], **options))
        return models[0].fit(X, y, weights).result_

    return replace(through(case, matrix, copy_of, fit), model=models[0])


def sparse_regressor(case):
    return regressor(case, lambda X, _: messy(X, *case.sparse_as))


def saved(way, trip):
    def again(case):
        found = way(case)
        return replace(found, fit=trip(found.fit))

    return again


def _json(fit):
    return mvr.Fit.from_json(fit.to_json())


def _pickle(fit):
    return pickle.loads(pickle.dumps(fit))


WAYS = {
    "float32": strided_float32,
    "sparse": as_sparse,
    "pandas": as_pandas,
    "Polars": as_polars,
    "Arrow": as_arrow,
    "any container": partial(in_containers, containers=LIGHT_CONTAINERS),
    "any container, or Arrow's": partial(in_containers, containers=HEAVY_CONTAINERS),
    "formula in any container": partial(formula_in_containers, containers=LIGHT_CONTAINERS),
    "formula in any container, or Arrow's": partial(
        formula_in_containers, containers=HEAVY_CONTAINERS
    ),
    "formula": pandas_formula,
    "Polars formula": polars_formula,
    "sparse absorb": sparse_absorbed,
    "absorb in a Polars formula": polars_formula_with_effects,
    "batch": in_batch,
    "batch by label": by_label,
    "batch by a formula's label": formula_by_label,
    "pickled batch by label": lambda case: by_label(case, _pickle),
    "pickled batch by a formula's label": lambda case: formula_by_label(case, _pickle),
    "Dask": on_dask,
    "repeated rows": repeated,
    "MVRegressor": regressor,
    "sparse MVRegressor": sparse_regressor,
    "JSON": saved(dense, _json),
    "JSON of absorb": saved(absorbed, _json),
    "pickle": saved(pandas_formula, _pickle),
    "pickle of absorb": saved(polars_formula_with_effects, _pickle),
}
