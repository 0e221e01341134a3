"""Further values read on the rows of a sample, after its weights are settled."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.estimands import Estimand
from .._core.matrix import Matrix
from .._errors import InputError, counted, listing, warn
from .._formula.formula import Formula
from .._formula.layout import Layout
from .._frames.columns import factorize, missing_rows, numbers, widen
from .mask import OUTSIDE, Mask
from .request import equal_columns, label_of
from .sample import Sample, gaps_in, independent, usable, warn_if_covariate


def _vector(sample: Sample, value: Any, argument: str) -> pd.Series:
    sample.source.warn_if_changed([value] if isinstance(value, str) else [])
    return sample.source.vector(value, argument, sample.rows)


def read_outcome(
    sample: Sample, value: Any, estimand: Estimand
) -> tuple[Array, str, set[str]]:
    """Return another outcome on the rows used, its label, and its columns."""
    values = _vector(sample, value, "outcome")
    label = label_of(values, "outcome")
    y = numbers(values, sample.rows, f"The outcome {label!r}")
    needed = estimand.needs_outcome(sample.t)
    gaps = int(np.isnan(y[needed]).sum())
    if gaps:
        raise InputError(
            f"The outcome {label!r} is missing on {counted(gaps, 'row')} that the "
            "weights were fitted to, and dropping rows now would undo the balance. "
            f"Fit again with outcome={label!r}, which drops them first, or fill "
            "them in."
        )
    columns = (
        {value}
        if isinstance(value, str)
        else equal_columns(sample.source, values) or {label}
    )
    if columns & set(sample.request.formula.by_dot):
        warn(
            f"The outcome {label!r} is a covariate of the score model, because the "
            "formula's . stood for it. Unless this is a placebo check, fit again "
            f"with outcome={label!r}."
        )
    if estimand.is_contrast and (lost := _lost_to_own_outcome(sample, values)):
        assert sample.request.outcome is not None
        warn(
            f"The fit dropped {counted(lost, 'row')} only because "
            f"{sample.request.outcome.label!r} is missing there, although {label!r} is "
            f"known, so this effect is for a selected sample. To use them, fit again with "
            f"outcome={label!r}."
        )
    return usable(y, needed, label), label, columns


def _lost_to_own_outcome(sample: Sample, values: pd.Series) -> int:
    """Count the rows that another outcome could have used, but for the model's own."""
    request, source = sample.request, sample.source
    own = request.outcome
    if own is None or sample.positions is None or values.name in (own.label, *own.columns):
        return 0
    lost = missing_rows(source[own.columns[0]])
    if lost is None:
        return 0
    others = [request.response, *request.formula.factors, *filter(None, [request.weights])]
    for gap in (*gaps_in(source, others).values(), missing_rows(values)):
        lost = lost if gap is None else lost & ~gap
    return int(np.count_nonzero(lost if request.subset is None else lost & request.subset))


def read_regressors(
    sample: Sample, text: str, caller: Mapping[str, Any], outcome: Collection[str]
) -> tuple[Matrix, list[str]]:
    """Return the independent columns of the outcome model, and their names."""
    x, names = _matrix(sample, text, "covariates", caller, outcome)
    return independent(x, names, "covariates")


def read_covariates(
    sample: Sample, terms: Any, caller: Mapping[str, Any]
) -> tuple[Matrix, list[str]]:
    """Return the columns of a formula, or of a list of terms or column names."""
    if isinstance(terms, list | tuple | pd.Index):
        terms = " + ".join(f"`{t}`" if sample.source.has(str(t)) else str(t) for t in terms)
    x, names = _matrix(sample, terms, "addcov", caller)
    constant = [
        n for n, c in zip(names, x, strict=True) if n != "Intercept" and np.ptp(c) == 0
    ]
    if constant:
        warn(f"addcov: {listing(constant)} is constant on the rows used, and is not shown.")
    return x, names


def _matrix(
    sample: Sample,
    text: str,
    argument: str,
    caller: Mapping[str, Any],
    reserved: Collection[str] = (),
) -> tuple[Matrix, list[str]]:
    """Return the columns of a right-side formula on the rows used."""
    source = sample.source.scratch()
    formula = Formula.read(
        text,
        argument,
        source,
        caller,
        sample.rows,
        lambda: {*sample.request.reserved(), *reserved},
    )
    source.warn_if_changed(formula.columns)
    warn_if_covariate(reserved, formula, argument)
    mask = Mask(
        source,
        f"{argument} cannot drop rows that the weights were fitted to. Fill them "
        "in, or fit again without those rows (subset=).",
    )
    if sample.positions is not None:
        mask.drop(~np.isin(np.arange(len(source)), sample.positions), OUTSIDE)
    mask.drop_missing(gaps_in(source, formula.factors))
    layout, x = Layout.learn(formula, *mask.evaluate(formula.factors), len(mask))
    return Matrix(x), layout.names


def read_groups(sample: Sample, value: Any) -> Array:
    """Return cluster codes for the rows used; -1 where the group is missing."""
    values = _vector(sample, value, "groups")
    return factorize(widen(values, sample.rows), "groups")[0]
