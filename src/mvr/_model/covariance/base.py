"""The interface of a covariance, and those that need no labels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mvr import _core
from mvr._data.arrays import Floats, Mask
from mvr._data.sample import Grouping, Sample
from mvr._model.covariance.fitted import FittedCovariance


class Resamples(NamedTuple):
    """Refits of the sample, each under its own counts."""

    total: int
    counts: Callable[[], Floats]
    # From the refits' changes in the parameters, and which are usable, to deviations whose cross
    # product is the covariance.
    deviations: Callable[[Floats, Mask], Floats]


class Covariance:
    """The interface, and the behaviour of a sandwich over independent rows."""

    _name: ClassVar[str | None]
    _kind: ClassVar[int]  # the engine's
    _labels_field: ClassVar[str | None] = None
    _allows_assume: ClassVar[bool] = False
    _allows_absorb: ClassVar[bool] = True
    _needs_refits: ClassVar[bool] = False

    @property
    def _runs_on_dask(self) -> bool:
        return True

    @property
    def _engine_kind(self) -> int:
        return self._kind

    def _label_arguments(self) -> dict[str, Any]:
        """The labels as the user gave them, by the argument's name."""
        labels = self._labels_field and getattr(self, self._labels_field)
        return {} if labels is None else {str(self._labels_field): labels}

    def _check_ways(self, count: int) -> None:
        """Refuse more columns of labels than this covariance takes."""

    def __post_init__(self) -> None:
        """Keep the labels in a list if they are an iterator, such as a zip."""
        for name, labels in self._label_arguments().items():
            if isinstance(labels, Iterator):
                object.__setattr__(self, name, list(labels))

    def _group(self, sample: Sample) -> tuple[Grouping, ...]:
        return ()

    def _clusterings(self, groupings: tuple[Grouping, ...]) -> tuple[Grouping, ...]:
        """The clusters, in which absorbed effects may be nested."""
        return ()

    def _resample(self, sample: Sample) -> Resamples:
        raise NotImplementedError

    def _fitted(self, groupings: tuple[Grouping, ...]) -> FittedCovariance:
        return FittedCovariance(self._name)


def rows_of_any_fit(sample: Sample) -> Mask | None:
    """The rows with weight."""
    present = sample.present
    return present if present is None or present.ndim == 1 else np.asarray(present.any(axis=0))


def for_each_fit(grouping: Grouping, sample: Sample) -> Grouping:
    """With each fit's own groups, if the fits of a batch differ in their rows."""
    present = sample.present
    if sample.starts is not None:
        return grouping.within(sample.starts, present)
    differ = present is not None and present.ndim > 1 and (present != present[0]).any()
    return grouping.among(present) if present is not None and differ else grouping


class Skipped(Covariance):
    _name, _kind = None, _core.NO_COVARIANCE


class HC0(Covariance):
    _name, _kind, _allows_assume = "HC0", _core.HC0, True


class HC1(Covariance):
    _name, _kind, _allows_assume = "HC1", _core.HC1, True


class HC3(Covariance):
    _name, _kind = "HC3", _core.HC3
