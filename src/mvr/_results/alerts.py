"""The warnings of a fit or a batch: for its flags, and for its tests."""

from __future__ import annotations

from typing import Any

import numpy as np

from mvr._common import errors
from mvr._common.errors import warn
from mvr._common.flags import FAILURES, MEANINGS, WARNED, Meaning
from mvr._inference.wald import Tested, WaldTest, untested_slopes
from mvr._model.record import Record
from mvr._model.specification import Specification
from mvr._model.stack import Stack
from mvr._results.words import Words


def _category(meaning: Meaning) -> type[Warning]:
    category: type[Warning] = getattr(errors, meaning.warning, RuntimeWarning)
    return category


def warn_about_fit(spec: Specification, record: Record) -> None:
    if not record.flags & WARNED:
        return
    for flag, meaning in MEANINGS.items():
        if record.flags & flag & WARNED:
            warn(meaning.sentence.format_map(Words(spec, record)), _category(meaning))


def warn_about_batch(stack: Stack) -> None:
    """Once for each class of warning."""
    parts: dict[type[Warning], list[str]] = {}

    def add(fits: Any, text: str, category: type[Warning]) -> None:
        if len(fits):
            words = Words(stack.spec, stack.record, f" ({stack.names(fits.tolist())})")
            parts.setdefault(category, []).append(f"{len(fits)} with {text.format_map(words)}")

    for failure in () if stack.solved.all() else FAILURES.values():
        remedy = f", where {failure.remedy}" if failure.remedy else ""
        fits = np.flatnonzero(stack.status == failure.batch_status)
        add(fits, failure.batch_status + "{fits}" + remedy, errors.ConvergenceWarning)
    raised = np.bitwise_or.reduce(stack.record.flags) & WARNED
    for flag, meaning in MEANINGS.items():
        if raised & flag:
            add(stack.fits[stack.record.flags & flag != 0], meaning.brief, _category(meaning))
    for category, said in parts.items():
        # A fit of its own has no level that it lacks.
        more = "" if category is errors.ModelWarning else ". Fitting one of them alone says more"
        warn(f"of {len(stack)} fits: {'; '.join(said)}{more}", category)


def warn_about_slopes(spec: Specification, record: Record) -> None:
    if caution := untested_slopes(spec, record):
        warn(caution, RuntimeWarning)


def warn_about_wild_samples(failed: int, reps: int) -> None:
    if failed:
        warn(
            f"{failed} of {reps} wild samples had no fit, or no standard error; the test comes "
            "from the rest",
            errors.ConvergenceWarning,
        )


def tests_of_batch(tested: Tested, stack: Stack) -> WaldTest:
    """A fit that has none gets NaN. Degrees of freedom that the fits share are one number."""
    untested, said = np.zeros(len(stack.fits), bool), []
    for reason, fits in tested.faults.items():
        failed = stack.fits[fits & ~untested].tolist()
        if len(failed) == 1:
            said.append(f"{stack.names(failed)} has no test, and gives NaN: {reason}")
        elif failed:
            said.append(f"{stack.names(failed)} have no test, and give NaN: {reason}")
        untested |= fits
    if said:
        warn(". Also, ".join(said), RuntimeWarning)

    def shared(df: Any) -> Any:
        if np.ndim(df) == 0:
            return df
        values = np.unique(df[~untested])
        return int(values[0]) if len(values) == 1 and values[0] % 1 == 0 else stack.spread(df)

    test = tested.test
    statistic, pvalue = (np.where(untested, np.nan, own) for own in (test.statistic, test.pvalue))
    denominator = test.df_denominator
    if stack.record.degrees is None or denominator is None:
        denominator = shared(denominator)
    else:
        denominator = stack.spread(denominator)
    return WaldTest(stack.spread(statistic), shared(test.df), stack.spread(pvalue), denominator)
