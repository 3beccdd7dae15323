"""Plots on matplotlib. They need the extra `plot`. Each draws on the axes given, or on new ones."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mvr._common.errors import listing
from mvr._common.extras import require
from mvr._data.arrays import Argument, Floats, read_vector
from mvr._data.containers.arguments import names_in
from mvr._data.containers.lazy import collect_together
from mvr._data.formula.columns import as_table, to_pandas
from mvr._inference.distributions import critical_value
from mvr._inference.intervals import tails
from mvr._inference.rows import Rows
from mvr._model.effects import Absorbed
from mvr._model.terms import respell
from mvr._results.dummies import runs_of
from mvr._results.fit import Fit

require("matplotlib", "plot", "mvr.plot")

__all__ = ["coefficients", "diagnostics", "fit"]

_TALLEST = 12  # inches
_GRID = 400  # points at which a curve is checked
_VISIBLE = 2e-3  # of the plot's height
_HALF_WIDTH = 0.35  # of a level's band, where levels are 1 apart
_MOST_BARS = 3000  # along an axis, which is more than it has pixels
_MOST_TICKS, _TICK_LETTERS = 40, 45  # that fit along an axis: turned, and side by side

# From values along the axis to the rows of X and Z there, with all else held fixed.
_Held = Callable[[Floats], tuple[Argument, Argument]]


def _new_axes(*grid: int, **options: Any) -> Any:
    pyplot = require("matplotlib.pyplot", "plot", "mvr.plot")
    return pyplot.subplots(*grid, layout="constrained", **options)[1]


def _plain(label: str) -> str:
    return str(label).replace("$", r"\$")  # two of them would start mathematics


def _dots(ax: Any, x: Floats, y: Floats, label: str | None = None) -> None:
    opacity = float(np.clip(30 / np.sqrt(len(x)), 0.05, 0.6))
    ax.plot(x, y, ".", color="C0", alpha=opacity, mew=0, label=label, rasterized=len(x) > 5000)


def _bars(ax: Any, along: Floats, low: Floats, high: Floats, **style: Any) -> None:
    """A line for each row, in order along the axis. Lines that would share a pixel are joined."""
    if len(along) > _MOST_BARS:
        edges = np.linspace(along[0], along[-1], _MOST_BARS, endpoint=False)
        firsts = np.unique(np.searchsorted(along, edges))
        along, low, high = (
            along[firsts],
            np.fmin.reduceat(low, firsts),
            np.fmax.reduceat(high, firsts),
        )
    ax.vlines(along, low, high, **style)


def _name_levels(ax: Any, levels: Sequence[Any]) -> None:
    step = -(-len(levels) // _MOST_TICKS)
    labels = [_plain(level) for level in levels[::step]]
    turned = len(labels) * max(map(len, labels)) > _TICK_LETTERS
    ax.set_xticks(
        range(0, len(levels), step), labels, **({"rotation": 45, "ha": "right"} if turned else {})
    )


def _ready(result: Fit, x: Argument, z: Argument) -> Rows:
    """Rows that need no reading."""
    rows = Rows(result._spec)
    rows.x, rows.z = x, z
    return rows


def _typical(column: Any) -> Any:
    """A value that occurs: a number's median, and otherwise the commonest."""
    known = column.dropna()
    is_number = known.dtype.kind in "iuf" and known.nunique() > 2
    return known.sort_values().iloc[len(known) // 2] if is_number else known.mode().iloc[0]


def _held_in_frame(result: Fit, X: Any, name: str, along: Floats) -> tuple[Argument, Argument]:
    encoders = [side.encoder for side in (result._spec.x, result._spec.z) if side.encoder]
    frame = to_pandas(X, list({c: None for e in encoders for c in e.variables} | {name: None}), "X")
    others = {c: _typical(frame[c]) for c in frame.columns if c != name}
    if len(along) != len(frame):
        frame = frame.iloc[np.zeros(len(along), np.intp)].assign(**{name: along})
    rows = Rows(result._spec._replace(absorbed=Absorbed()), X=frame.assign(**others), Z=None)
    return rows.x, rows.z


def _held_in_matrix(rows: Argument, column: Floats, along: Floats) -> Argument:
    """Dummies take their commonest pattern together, so that they stay those of one level."""
    values = np.array(rows.dense().values, dtype=np.float64)
    complete = values[~np.isnan(values).any(axis=1)]
    held, binary = np.median(complete, axis=0), np.isin(complete, (0, 1)).all(axis=0)
    if binary.any():
        patterns, counts = np.unique(complete[:, binary], axis=0, return_counts=True)
        held[binary] = patterns[counts.argmax()]
    moving = [np.array_equal(each, column, equal_nan=True) for each in values.T]
    return Argument(rows.name, np.where(moving, along[:, None], held))


def _has_values_between(result: Fit, name: str) -> bool:
    """Whether a formula can be evaluated at any value of this column, one row at a time."""
    return not any(
        factor.levels is not None
        for side in (result._spec.x, result._spec.z)
        if side.encoder
        for text, factor in side.encoder.factors.items()
        if name in side.encoder.expressions[text].columns
    )


class _Axis(NamedTuple):
    """The horizontal one."""

    label: str
    values: Floats
    held_at: _Held | None = None  # how to move along it, if it is a column
    is_continuous: bool = False  # it can take values between the data's
    levels: Sequence[Any] = ()  # of a column of text, for which the values are positions


def _along_variable(result: Fit, X: Any, name: str) -> _Axis | None:
    values, held = to_pandas(X, (name,), "X")[name], partial(_held_in_frame, result, X, name)
    if values.dtype.kind in "biuf":
        along = read_vector(values, name).values.astype(np.float64)
        return _Axis(name, along, held, _has_values_between(result, name))
    if values.dtype.kind in "mM":
        return None
    text = values.astype("category").cat.remove_unused_categories().cat
    positions = np.where(text.codes < 0, np.nan, text.codes)
    return _Axis(name, positions, held, False, text.categories.tolist())


def _along(result: Fit, rows: Rows, column: str | int | None) -> _Axis:
    X, spec = rows.given["X"], result._spec
    # Without a regressor in the mean, the scale's are all that the rows differ in.
    side, x = (spec.x, rows.x) if spec.x.size > spec.x.has_constant else (spec.z, rows.z)
    if side.encoder is not None:
        X, variables = X if isinstance(X, np.ndarray) else as_table(X, "X"), side.encoder.variables
        name = next(iter(variables)) if column is None and len(variables) == 1 else column
        # Such a term has no value on rows that are held at typical values.
        reads_others = any(s.encoder and s.encoder.reads_other_rows for s in (spec.x, spec.z))
        is_variable = isinstance(name, str) and name in names_in(X) and not reads_others
        if is_variable and (axis := _along_variable(result, X, str(name))):
            return axis
    names, x = side.names[side.added_constant :], x.dense()
    if column is None:
        varying = np.flatnonzero(np.nanmax(x.values, axis=0) > np.nanmin(x.values, axis=0))
        if len(varying) != 1 and side is spec.z and not spec.absorbed.factors:
            return _Axis("fitted standard deviation", result._predictor.std(_ready(result, x, x)))
        if len(varying) != 1:
            return _Axis("fitted mean", result._predictor.mean(rows))
        column = int(varying[0])
    column = respell(column, names) if isinstance(column, str) else column
    if column not in names and column not in range(len(names)):
        raise ValueError(f"column is {column!r}; use a position or one of {listing(names)}")
    j = names.index(column) if isinstance(column, str) else column
    along = x.values[:, j].astype(np.float64)

    def held_at(values: Floats) -> tuple[Argument, Argument]:
        return _held_in_matrix(rows.x, along, values), _held_in_matrix(rows.z, along, values)

    return _Axis(names[j], along, held_at, True)


def _with_bends(line: Floats, curve: Callable[[Floats], Floats], data: int) -> Floats:
    """Add points to a line (axis, mean, std, ...) wherever its straight segments miss the curve."""
    if len(np.unique(line[0])) < 3:  # a dummy has nothing between its values
        return line
    grid = np.linspace(line[0, 0], line[0, -1], _GRID + (data == _GRID))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of rows that the caller did not give
        exact = curve(grid)
    missed = np.abs(exact - [np.interp(grid, line[0], values) for values in line[1:]]).sum(axis=0)
    height = np.ptp(line[1]) + 4 * np.nanmax(line[2])
    segments = np.searchsorted(line[0], grid)
    added = np.isin(segments, segments[missed > _VISIBLE * height]) & np.isfinite(exact[0])
    line = np.hstack([line, np.vstack([grid, exact])[:, added]])
    return line[:, np.argsort(line[0], kind="stable")]


def _is_curve(along: Floats, values: Floats) -> bool:
    """Whether the values, in order along the axis, trace a line rather than a scribble."""
    steps = np.abs(np.diff(values))
    at_ties = steps[np.diff(along) == 0].sum()
    return bool(steps.sum() <= 8 * np.ptp(values) + 1e-300 and at_ties <= 1e-9 * steps.sum())


def fit(
    result: Fit,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    Z: ArrayLike | None = None,
    absorb: Any = None,
    column: str | int | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot the data, the fitted mean, and a band for the observations.

    Parameters
    ----------
    result : Fit
        The fit.
    X, y, Z, absorb
        The rows, as for `Fit.residuals`. A formula's fit needs only its frame, as `X`.
    column : str or int, optional
        The column for the horizontal axis. The other columns are then held at typical values, and
        each point is moved to where its standardised residual would lie there. By default the
        axis is the only regressor, or else the fitted mean. If the mean has no regressor, the
        scale's take their place. A formula's column may be text.
    alpha : float, default 0.05
        The share of new observations that should fall outside the band.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    rows = Rows(result._spec, X=X, y=y, Z=Z, absorb=absorb)
    spec, outcome = result._spec, rows.y.values
    mean, std = result._predictor.mean(rows), result._predictor.std(rows)
    label, along, held_at, is_continuous, levels = _along(result, rows, column)

    # Along an absorbed factor, its own effects move too.
    own = sum(each.estimates[at] for each, at in rows.levels.found if each.columns == (label,))
    effects = own + np.nanmedian(rows.effects - own)
    is_continuous &= np.ndim(own) == 0

    def curve(values: Floats) -> Floats:
        assert held_at is not None
        held = _ready(result, *held_at(values))
        line = spec.x.combine(held.x, result.beta) + effects
        return np.array([line, result._predictor.std(held), *band_around(held)])

    def band_around(own: Rows) -> Floats:
        """Absorbed effects are taken as known, since the band stands for no one level."""
        x = None if spec.absorbed.factors else own.x
        return result._predictor.distances(own, x, tails(alpha)).T

    fixed = curve(along) if held_at else np.array([mean, std, *band_around(rows)])
    if moved := not np.allclose(fixed[:2], (mean, std), 1e-9, 0, equal_nan=True):
        outcome = fixed[0] + fixed[1] * (outcome - mean) / np.where(std > 0, std, np.nan)
    columns: Floats = np.vstack([outcome, along, fixed])
    columns = columns[:, ~np.isnan(columns[1:3]).any(axis=0)]
    columns = columns[:, np.argsort(columns[1])]
    line = _with_bends(columns[1:], curve, len(along)) if is_continuous else columns[1:]
    along, mean, std, below, above = line

    ax = _new_axes() if ax is None else ax
    share = f"{100 * (1 - alpha):g}%"
    band = {"color": "C1", "label": f"{share} band for observations", "zorder": 1}
    smooth = _is_curve(along, mean) and not levels
    if levels:
        first = np.unique(along, return_index=True)[1]
        along, mean, _, below, above = line[:, first]
        ax.bar(along, above - below, 2 * _HALF_WIDTH, mean + below, alpha=0.2, **band)
        ax.use_sticky_edges = False
        ax.margins(y=0.2)  # room for the legend
        columns[1] += np.random.default_rng(0).uniform(-0.8, 0.8, len(columns[1])) * _HALF_WIDTH
        _name_levels(ax, levels)
    elif smooth and _is_curve(along, np.nan_to_num(std)):
        ax.fill_between(along, mean + below, mean + above, alpha=0.2, linewidth=0, **band)
    else:
        band["color"] = "#ffd9b8"  # opaque, since overlapping lines would add up
        _bars(ax, along, mean + below, mean + above, **band)
    _dots(ax, columns[1], columns[0], "data, with the rest held fixed" if moved else "data")
    style = {"color": "C1", "label": "fitted mean", "zorder": 3 if smooth or levels else 1}
    if levels:
        ax.hlines(mean, along - _HALF_WIDTH, along + _HALF_WIDTH, **style)
    else:
        ax.plot(along, mean, "-" if smooth else "_", **style)
    ax.set(xlabel=_plain(label), ylabel=_plain(result._spec.outcome))
    tops = mean + np.nan_to_num(above)
    ax.legend(loc="upper left" if tops[-1] >= tops[0] else "upper right")
    return ax


def _normal_quantiles(ax: Any, standardized: Floats) -> None:
    from scipy import special

    ordered = np.sort(standardized[np.isfinite(standardized)])
    normal = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    # The points form a curve, along which most of a large sample would hide each other.
    if len(ordered) > _MOST_BARS:
        travelled = normal / np.ptp(normal) + ordered / (np.ptp(ordered) or 1)
        shown = np.unique(np.round(travelled * _MOST_BARS), return_index=True)[1]
        normal, ordered = normal[shown], ordered[shown]
    _dots(ax, normal, ordered)
    ax.axline((0, 0), slope=1, color="black", linewidth=0.8)
    ax.set(title="Normal Q-Q", xlabel="normal quantile", ylabel="standardised residual")


def _influential_rows(ax: Any, result: Fit, influence: Floats) -> None:
    known = result.se > 0
    shifts = np.abs(influence[:, known] / result.se[known]).max(axis=1) / result.nobs
    _bars(ax, np.arange(len(shifts), dtype=float), np.zeros(len(shifts)), shifts, color="C0")
    labelled: list[int] = []
    for row in np.argsort(-np.nan_to_num(shifts))[:3]:
        # A label is about a tenth of the axes wide and high.
        apart = abs(np.array(labelled) - row) > 0.12 * len(shifts)
        if np.all(apart | (shifts[labelled] - shifts[row] > 0.1 * np.nanmax(shifts))):
            labelled.append(row)
    for row in reversed(labelled):
        ax.annotate(str(row), (row, shifts[row]), ha="center", va="bottom", fontsize="small")
    ax.margins(y=0.1)
    ax.set(
        title="Influence", xlabel="row", ylabel="largest shift, in standard errors", ylim=(0, None)
    )


def diagnostics(
    result: Fit,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    Z: ArrayLike | None = None,
    absorb: Any = None,
    weights: ArrayLike | None = None,
    axes: Any = None,
) -> Any:
    """Plot the residuals before and after scaling, their normal quantiles, and influence.

    Parameters
    ----------
    result : Fit
        The fit.
    X, y, Z, absorb
        The rows, as for `Fit.residuals`. A formula's fit needs only its frame, as `X`.
    weights : array_like, optional
        Those that the fit was given.
    axes : array_like of four matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The four axes that were drawn on.
    """
    X, y, Z, weights = collect_together({"X": X, "y": y, "Z": Z, "weights": weights}).values()
    influence = result.influence(X, y, Z=Z, absorb=absorb, weights=weights)
    standardized = result.residuals(X, y, Z=Z, absorb=absorb, standardized=True)
    axes = _new_axes(2, 2, figsize=(9, 7)) if axes is None else axes
    if np.size(axes) != 4:
        raise ValueError(f"axes has {np.size(axes)} axes; the diagnostics need 4")
    before, after, quantiles, shifts = np.ravel(axes)
    for ax, values, title, label in [
        (before, result.residuals(X, y, absorb=absorb), "Before scaling", "residual"),
        (after, standardized, "After scaling", "standardised residual"),
    ]:
        _dots(ax, result.predict(X, absorb=absorb), values)
        ax.axhline(0, color="black", linewidth=0.8)
        ax.set(title=title, xlabel="fitted mean", ylabel=label)
    _normal_quantiles(quantiles, standardized)
    _influential_rows(shifts, result, influence)
    return axes


def coefficients(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    *,
    names: Sequence[str] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot estimates with their intervals, for one fit or several side by side.

    Parameters
    ----------
    fits : Fit, list of Fit, or dict of Fit
        The fits. A dict's keys label them.
    names : list of str, optional
        The coefficients to show. By default they are the mean's, less the intercept, and a factor
        with very many dummies takes a single line.
    alpha : float, default 0.05
        One minus the level of confidence.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not isinstance(fits, Mapping):
        listed = [fits] if isinstance(fits, Fit) else fits
        fits = {f"({i + 1}) {result.scale}": result for i, result in enumerate(listed)}
    chosen = names is not None
    if names is None:
        means = dict.fromkeys(
            n for result in fits.values() for n in result.names[: len(result.beta)]
        )
        names = [name for name in means if name not in ("const", "Intercept")] or list(means)
    known = tuple(name for result in fits.values() for name in result.names)
    names = [respell(name, known) for name in ([names] if isinstance(names, str) else names)]
    for name in names:
        if name not in known:
            raise ValueError(f"names has {name!r}, which no fit has; see Fit.names")

    runs = [(name, range(j, j + 1)) for j, name in enumerate(names)] if chosen else runs_of(names)
    height = min(1.5 + 0.22 * len(runs) * (len(fits) + 1), _TALLEST)
    ax = _new_axes(figsize=(6.4, height)) if ax is None else ax
    for i, (label, result) in enumerate(fits.items()):
        positions = {name: j for j, name in enumerate(result.names)}
        drawn = [
            (place + 0.7 * ((i + 0.5) / len(fits) - 0.5), positions[names[j]], len(run) > 1)
            for place, (_, run) in enumerate(runs)
            for j in run
            if names[j] in positions
        ]
        places, which, in_run = (np.array([row[c] for row in drawn]) for c in range(3))
        which, in_run = which.astype(np.intp), in_run.astype(bool)
        margin = (critical_value(alpha, result.df) * result.se)[which[~in_run]]
        estimates, style = result.params[which], {"color": f"C{i}", "label": _plain(label)}
        ax.errorbar(estimates[~in_run], places[~in_run], xerr=margin, fmt="o", **style)
        for point in np.column_stack([estimates, places])[~in_run][~(margin > 0)]:
            ax.annotate("no interval", point, (6, -3), textcoords="offset points", size="small")
        if in_run.any():
            ax.plot(estimates[in_run], places[in_run], "|", color=f"C{i}", alpha=0.5)
    ax.axvline(0, color="black", linewidth=0.8)
    labels = [
        _plain(stem) + (f" ({len(run)} estimates)" if len(run) > 1 else "") for stem, run in runs
    ]
    step = int(np.ceil(0.17 * len(runs) / (_TALLEST - 1)))  # 0.17 inches is a line of text
    ax.set_yticks(range(0, len(runs), step), labels[::step])
    ax.set(ylim=(len(runs) - 0.5, -0.5), xlabel=f"estimate and {100 * (1 - alpha):g}% interval")
    if len(fits) > 1:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax
