"""Each row's effect on the estimate."""

from __future__ import annotations

import numpy as np

from mvr._data.arrays import Floats
from mvr._data.sparse import for_prediction
from mvr._inference.prediction import Predictor
from mvr._inference.refit import refit
from mvr._inference.rows import Rows
from mvr._model.record import Record
from mvr._model.specification import Specification


def _absorbed_influence(spec: Specification, record: Record, rows: Rows) -> Floats:
    """A row moves its levels' effects too, so its influence depends on all the fit's rows."""
    problem, own = refit(spec, record, rows, clustered=False, keeps_added=True)
    scores = problem.scores(np.array(own.params), own.added) / problem.rows.copies[:, None]
    result = np.full((len(rows.x.values), len(own.params)), np.nan)
    result[problem.positions] = -scores @ (own.basis / own.ols_loss) @ own.bread @ own.basis.T
    result[rows.weights("weights") == 0] = 0
    return result


def influence(predictor: Predictor, rows: Rows) -> Floats:
    spec, record = predictor.spec, predictor.record
    spec.require_covariance()
    spec.require("influence")
    if spec.absorbed.factors:
        result = _absorbed_influence(spec, record, rows)
    elif spec.weighted and rows.column("weights") is None:
        raise ValueError("this fit has weights, on which influence depends; pass weights")
    else:
        weights = rows.weights("weights")
        x, z = for_prediction(rows.x.values), for_prediction(rows.z.values)
        result, flags = predictor.with_errors.influence(
            (x, rows.y.values, z, weights, None), record
        )
        rows.warn_at(flags != 0, "z'gamma is negative at {rows}, which gives NaN")
        result = rows.z.where_known(rows.x.where_known(result))
    result[:, record.undecided] = result[:, list(spec.aliased)] = np.nan
    return result
