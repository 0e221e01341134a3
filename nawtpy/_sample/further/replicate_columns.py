"""A survey's columns of replicate weights, read on the rows of a sample."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._errors import InputError, counted, listing
from ..._frames.columns import numbers
from ..._linalg.arrays import ALL, Array
from ..sample import Sample
from ..stages.panel import require_constant

# A column's total is within this factor of the sampling weights', even in a small survey.
_FURTHEST_TOTAL = 4.0


def read_replicates(sample: Sample, columns: Sequence[str]) -> Array:
    """Return each column over the sampling weights, (R, n); 1 on an outside target."""
    request = sample.request
    if request.weights is None:
        raise InputError(
            "cov_type='replicates' needs the survey's main weights too. Give them to "
            "from_formula as sample_weights=."
        )
    if stood_for := [name for name in columns if name in request.formula.by_dot]:
        raise InputError(
            f"The replicate weights {listing(stood_for, 3)} are covariates, because the "
            "formula's . stood for them. Name the covariates instead."
        )
    source = sample.source.expecting(*columns)
    source.warn_if_changed(columns)
    main = numbers(source[request.weights.columns[0]], ALL, "sample_weights")
    is_weightless = (main == 0) & (True if request.subset is None else request.subset)
    multipliers = np.ones((len(columns), sample.x.n))
    totals = []
    for row, name in zip(multipliers, columns, strict=True):
        what = f"The replicate weight {name!r}"
        weights = numbers(source.vector(name, "cov_kwds['weights']"), ALL, what)
        if gaps := np.count_nonzero(~np.isfinite(weights[sample.rows])):
            raise InputError(
                f"{what} is missing or infinite on {counted(int(gaps), 'row')} of the fit. "
                "Fill it in, with 0 where a replicate leaves a row out, or leave those "
                "rows out with subset=."
            )
        if extra := np.count_nonzero(np.nan_to_num(weights[is_weightless])):
            raise InputError(
                f"{what} is not zero on {counted(int(extra), 'row')} whose sampling weight "
                "is. Check that both belong to the same part of the survey, or leave those "
                "rows out with subset=."
            )
        row[: sample.n_own] = weights[sample.rows] / main[sample.rows]
        if sample.persons is not None:
            require_constant(
                row, sample.persons, f"the replicate weight {name!r}", sample.some_rows
            )
        totals.append(weights[sample.rows].sum())
    _check_combined(multipliers[:, : sample.n_own], main[sample.rows], totals, columns)
    return multipliers


def _check_combined(
    multipliers: Array, main: Array, totals: Sequence[float], columns: Sequence[str]
) -> None:
    """Refuse factors that the sampling weights were still to multiply.

    On average over the columns, a row's replicate weight is about its sampling weight.
    That of a factor is about 1, whatever the sampling weight.
    """
    average = multipliers.mean(axis=0)
    ratio = np.mean(totals) / main.sum()
    spread = np.std(average)
    is_flat = spread > 0.1 and np.std(average * main) < 0.25 * spread * main.mean()
    if not 1 / _FURTHEST_TOTAL < ratio < _FURTHEST_TOTAL or is_flat:
        raise InputError(
            f"The replicate weights, such as {columns[0]!r}, do not resemble the sampling "
            f"weights: their totals are {ratio:.3g} times as large. Each must be a whole "
            "weight in the same units. If they are factors, multiply them by the sampling "
            "weights first; and if you rescaled those, rescale these too."
        )
