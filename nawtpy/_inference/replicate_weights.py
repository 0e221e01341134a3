"""A survey's own replicate weights, which stand in for its strata and clusters.

With theta the estimate, and theta_r that of a refit with the r-th column as the sampling
weights, the variance is sum_r scale_r (theta_r - theta)^2 (Wolter 2007).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import choice, in_range
from .._errors import InputError, NoSolutionError, counted, listing
from .._fitting.replicates import Resampler
from .._linalg.arrays import Array
from .._parallel import in_parallel, progress
from .bootstrap import read_running

#: The scale of each of R columns, by the survey's method, given Fay's rho.
_SCALES: dict[str, Callable[[int, float], float]] = {
    "brr": lambda r, rho: 1 / r,
    "fay": lambda r, rho: 1 / (r * (1 - rho) ** 2),
    "jk1": lambda r, rho: (r - 1) / r,
    "sdr": lambda r, rho: 4 / r,
    "bootstrap": lambda r, rho: 1 / (r - 1),
}
_EXAMPLE = "cov_kwds={'weights': ['rw1', 'rw2', ...], 'scale': 'jk1'}"
# A jackknife's column leaves out some rows, but fewer than this share.
_JACKKNIFE_ZEROS = 0.3


@dataclass(frozen=True)
class ReplicatePlan:
    #: The names of the R columns, and their scales.
    columns: tuple[str, ...]
    scales: Array
    df: float
    #: The name of the survey's method; empty where the scales were given as numbers.
    method: str
    n_jobs: int
    progress: bool | None

    @classmethod
    def read(
        cls,
        weights: Any = None,
        scale: Any = None,
        rho: Any = None,
        df: Any = None,
        n_jobs: Any = 1,
        progress: Any = None,
    ) -> ReplicatePlan:
        columns = _read_columns(weights)
        method = (
            choice(scale, "cov_kwds['scale']", _SCALES) if isinstance(scale, str) else ""
        )
        if (rho is None) == (method == "fay"):
            raise InputError(
                "cov_kwds['rho'], Fay's coefficient, goes with 'scale': 'fay' and with no "
                "other, as in {'scale': 'fay', 'rho': 0.5}. The survey's guide gives it."
            )
        if rho is not None:
            form = "at least 0 and below 1"
            rho = in_range(rho, "cov_kwds['rho']", 0, np.nextafter(1, 0), form)
        if method:
            scale = _SCALES[method](len(columns), rho)
        df = len(columns) - 1 if df is None else df
        if not (isinstance(df, float) and df == np.inf):
            df = in_range(df, "cov_kwds['df']", 1, np.inf, "a number of at least 1")
        scales = _read_scales(scale, columns)
        return cls(columns, scales, df, method, *read_running(n_jobs, progress))

    def is_jackknife(self, multipliers: Array) -> bool:
        """Where the method is not named, the columns show it."""
        if self.method:
            return self.method == "jk1"
        return bool(0 < np.mean(multipliers == 0) < _JACKKNIFE_ZEROS)


def _read_columns(weights: Any) -> tuple[str, ...]:
    is_list = np.iterable(weights) and not isinstance(weights, str | Mapping | pd.DataFrame)
    columns = list(weights) if is_list else []
    if len(columns) < 2 or not all(isinstance(name, str) for name in columns):
        raise InputError(
            "cov_type='replicates' needs the names of two or more columns of replicate "
            f"weights, as in {_EXAMPLE}."
        )
    if repeated := [name for name in dict.fromkeys(columns) if columns.count(name) > 1]:
        raise InputError(
            f"cov_kwds['weights'] has {listing(repeated)} twice. Name each once."
        )
    return tuple(map(str, columns))


def _read_scales(scale: Any, columns: Sequence[str]) -> Array:
    if scale is None:
        raise InputError(
            f"cov_type='replicates' needs cov_kwds['scale']: one of {listing(_SCALES)}, or "
            "the number that multiplies each squared deviation. See the survey's guide."
        )
    if np.ndim(scale) == 0:
        scale = [scale] * len(columns)
    if len(scale) != len(columns):
        raise InputError(
            f"cov_kwds['scale'] has {counted(len(scale), 'number')}, but there are "
            f"{len(columns):,} columns of weights, {columns[0]!r} to {columns[-1]!r}. Give "
            "one number for them all, or one for each."
        )
    form = "a number of at least 0"
    scales = np.array([in_range(s, "cov_kwds['scale']", 0, np.inf, form) for s in scale])
    if not scales.any():
        raise InputError("cov_kwds['scale'] is zero, which leaves no variance. Check it.")
    return scales


def refit_each(resampler: Resampler, plan: ReplicatePlan) -> Array:
    """Return a row for each column of weights: the coefficients, then the other values."""
    size = resampler.batch_size
    batches = [slice(start, start + size) for start in range(0, len(plan.columns), size)]
    tasks = ((Resampler.run_columns, resampler, batch) for batch in batches)
    tables = []
    with progress("Replicates", len(plan.columns), plan.progress) as advance:
        for table in in_parallel(tasks, plan.n_jobs):
            tables.append(table)
            advance(len(table))
    table = np.vstack(tables)
    failed = np.flatnonzero(np.isnan(table).all(axis=1))
    if len(failed):
        raise NoSolutionError(_why_failed(resampler, plan, failed))
    return table


def _why_failed(resampler: Resampler, plan: ReplicatePlan, failed: Array) -> str:
    assert resampler.survey.replicates is not None
    advice = (
        "As a rule such a column gives no weight to a rare category, a subgroup or the "
        "events of one arm. Merge rare categories, or use method='cb' with penalty=0.01."
    )
    if (resampler.survey.replicates[failed] < 0).any():
        advice = (
            "It has negative weights, which can take a solution away. Use fewer terms, or "
            "set those weights to zero if the survey's guide allows it."
        )
    return (
        "There is no solution with the replicate weights "
        f"{listing(plan.columns[at] for at in failed)}, and the variance needs every "
        f"column. {advice}"
    )


def replicate_covariance(values: Array, table: Array, plan: ReplicatePlan) -> Array:
    """Return sum_r scale_r (theta_r - theta)(theta_r - theta)', of shape (p, p)."""
    deviations = table - values
    return deviations.T * plan.scales @ deviations
