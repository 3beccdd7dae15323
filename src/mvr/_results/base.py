"""The coefficient-wise numbers that one fit and a batch of fits share."""

from __future__ import annotations

from typing import Any

import numpy as np

from mvr._data.arrays import Floats
from mvr._inference.distributions import critical_value, two_sided
from mvr._inference.prediction import Predictor
from mvr._model.record import Record
from mvr._model.scales import ScaleLike
from mvr._model.specification import Specification


class Result:
    __slots__ = ("_kept_predictor", "_record", "_spec")
    _spec: Specification
    _record: Record
    _kept_predictor: Predictor  # made on first use

    def _shown(self, name: str) -> Floats:
        """A field that has a value for each of `names`."""
        raise NotImplementedError

    @property
    def _predictor(self) -> Predictor:
        try:
            return self._kept_predictor
        except AttributeError:
            is_whole = self._record.dropped is not None
            spec = self._spec.with_every_column() if is_whole else self._spec
            self._kept_predictor = Predictor(spec, self._record)
            return self._kept_predictor

    @property
    def params(self) -> Floats:
        """All the coefficients: `beta` and then `gamma`."""
        return self._shown("params")

    @property
    def beta(self) -> Floats:
        """The coefficients of the mean, an added intercept first."""
        return self.params[..., : self._spec.x.size]

    @property
    def gamma(self) -> Floats:
        """The coefficients of the scale s(z'gamma), an added intercept first."""
        return self.params[..., self._spec.x.size :]

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each of `params`. Those of the scale start with "scale:"."""
        return self._spec.names

    @property
    def scale(self) -> ScaleLike:
        """The scale function."""
        return self._spec.scale

    @property
    def dropped_columns(self) -> tuple[str, ...]:
        """The columns that collinear="drop" left out, named as in `names`."""
        return self._spec.dropped_columns

    @property
    def df(self) -> Any:
        """The degrees of freedom of t. By default there is one for each of `params`.

        With `Cluster` it is one number, and where tests are normal it is None.
        """
        return self._spec.cov.df if self._record.degrees is None else self._record.degrees

    @property
    def _coefficients_df(self) -> Any:
        """In a shape that broadcasts against `params`."""
        df = self.df
        is_one_for_each_fit = np.ndim(df) == 1 and self.params.ndim == 2
        return df[:, None] if is_one_for_each_fit else df

    @property
    def cov(self) -> Floats:
        """The covariance matrix of `params`."""
        self._spec.require_covariance()
        return self._shown("cov")

    @property
    def se(self) -> Floats:
        """The standard errors of `params`."""
        self._spec.require_covariance()
        return self._shown("se")

    @property
    def zvalues(self) -> Floats:
        """`params` over `se`. It is NaN for a coefficient that has no standard error."""
        return self.params / np.where(self.se == 0, np.nan, self.se)

    @property
    def pvalues(self) -> Floats:
        """Two-sided p-values for each of `params` being zero."""
        return two_sided(self.zvalues, self._coefficients_df)

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Compute confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of confidence.

        Returns
        -------
        ndarray
            The shape of `params`, with a last axis for the lower and the upper limit.

        Raises
        ------
        ValueError
            If the fit had ``cov=None``.
        """
        margin = np.where(self.se == 0, np.nan, self.se) * critical_value(
            alpha, self._coefficients_df
        )
        return np.stack([self.params - margin, self.params + margin], axis=-1)
