"""Running bootstrap replicates, in parallel if asked, and what comes of them."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import flag, significance, whole
from .._core.arms import arm_weights, normalise
from .._core.arrays import Array
from .._core.resampling import Resampler
from .._errors import InputError, NoSolutionError, counted, warn, warn_all
from .._saved import Saved

# Beyond this share of failures, the surviving replicates are too select to trust.
_MOST_FAILED = 0.25


@dataclass(frozen=True)
class Plan:
    nrep: int
    seed: int
    n_jobs: int
    progress: bool | None

    @classmethod
    def read(
        cls, nrep: Any = 2000, seed: Any = None, n_jobs: Any = 1, progress: Any = None
    ) -> Plan:
        if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
            seed = np.random.default_rng(seed).integers(2**63)
        if not isinstance(n_jobs, Integral) or n_jobs == 0:
            raise InputError(
                f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
            )
        shown = None if progress is None else flag(progress, "progress")
        return cls(whole(nrep, "nrep", 2), whole(seed, "seed", 0), int(n_jobs), shown)


def failure_notes(replicates: Array | None, n_failed: int) -> list[str]:
    if replicates is None or not n_failed:
        return []
    return [
        f"{n_failed:,} of {len(replicates) + n_failed:,} bootstrap replicates had no "
        "solution and are left out. They tend to be the extreme ones, so the interval "
        "may be too narrow."
    ]


def replicate(
    resampler: Resampler, plan: Plan, finish: Callable[[Array], Array]
) -> tuple[Array, int]:
    """Return the replicates that succeeded, and how many did not.

    `finish` turns the resampler's table into the one wanted, in which a row of
    NaN is a failure.
    """
    import joblib
    from tqdm import tqdm

    size = resampler.batch_size
    sizes = [min(size, plan.nrep - start) for start in range(0, plan.nrep, size)]
    trial, *seeds = np.random.SeedSequence(plan.seed).spawn(1 + len(sizes))
    shown = _has_audience() if plan.progress is None else plan.progress
    tables = []
    bar = tqdm(
        total=plan.nrep,
        desc="Bootstrap",
        disable=not shown,
        delay=0 if plan.progress else 1,
    )
    # Workers that are threads would restore one another's limit; this one outlasts them.
    with bar, _thread_pools().limit(limits=1, user_api="blas"):
        if resampler.has_rival_maxima(trial, min(plan.nrep, 16 + plan.nrep // 100)):
            warn(
                "The pseudo-likelihood has several maxima, and resamples differ in which "
                "they reach. The bootstrap allows for that and the sandwich does not. It "
                "points to a badly specified score model: try squares or interactions."
            )
            resampler = replace(resampler, warm=False)
        tasks = (
            joblib.delayed(_run)(resampler, *task)
            for task in zip(seeds, sizes, strict=True)
        )
        for batch in joblib.Parallel(plan.n_jobs, return_as="generator")(tasks):
            tables.append(batch)
            bar.update(len(batch))
    table = finish(np.vstack(tables))
    failed = np.isnan(table).all(axis=1)
    n_failed = int(failed.sum())
    if n_failed > _MOST_FAILED * plan.nrep:
        raise NoSolutionError(
            f"{n_failed:,} of {plan.nrep:,} bootstrap replicates had no solution, too many "
            "for the rest to give an honest interval. The estimate itself is fragile: try "
            "alpha='adaptive' or a smaller alpha, merge rare categories, or use fewer "
            "terms. A ratio also fails where a resample has no events in an arm."
        )
    return table[~failed], n_failed


def _run(resampler: Resampler, seed: np.random.SeedSequence, size: int) -> Array:
    # The last digits of a matrix product depend on how many threads share it.
    with _thread_pools().limit(limits=1, user_api="blas"):
        return resampler.run(seed, size)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _has_audience() -> bool:
    """Whether a bar would go to a terminal or a notebook, and not into a log."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", lambda: False)()


def percentiles(replicates: Array, alpha: float) -> Array:
    tail = significance(alpha) / 2
    return np.nanquantile(replicates, [tail, 1 - tail], axis=0).T


@dataclass(frozen=True)
class _Statistic:
    """The user's `statistic(data, weights)`, as a function of row positions."""

    function: Callable[[pd.DataFrame, pd.Series], Any]
    data: pd.DataFrame
    #: The labels and the number of its values on the full sample.
    labels: pd.Index | None = None
    size: int = 1

    def call(self, rows: Array, weights: Array) -> Any:
        data = self.data.take(rows).reset_index(drop=True)
        return self.function(data, pd.Series(weights, name="weights"))

    def __call__(self, rows: Array, weights: Array) -> Array:
        value = self.call(rows, weights)
        if self.labels is not None:  # a resample may lack a category's coefficient
            value = value.reindex(self.labels)
        values = _as_numbers(value).ravel()
        if len(values) != self.size:
            raise InputError(
                f"statistic returned {len(values)} values on a resample and {self.size} on "
                "the full sample. Return a pandas Series, so that they can be "
                "matched by name."
            )
        return np.where(np.isfinite(values), values, np.nan)


def _as_numbers(value: Any) -> Array:
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if value is None or values.ndim > 1 or not values.size:
        raise InputError(
            "statistic(data, weights) must return a number or a one-dimensional array "
            f"of numbers, not {type(value).__name__}."
        )
    return values


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResults(Saved):
    """Bootstrap replicates of the effect, or of the user's own statistic.

    Attributes
    ----------
    estimate : float, ndarray or Series
        The value on the full sample.
    replicates : ndarray or DataFrame
        One entry, or row, per replicate that had a solution.
    n_failed : int
        Replicates that had none, or whose statistic was not finite.
    seed : int
        Gives the same replicates again.
    """

    estimate: Any
    replicates: Any
    n_failed: int
    seed: int

    @property
    def nrep(self) -> int:
        """Replicates drawn, the failed ones included."""
        return len(self.replicates) + self.n_failed

    @property
    def se(self) -> Any:
        """The replicates' standard deviation."""
        return self._like_estimate(np.nanstd(np.asarray(self.replicates), axis=0, ddof=1))

    def conf_int(self, alpha: float = 0.05) -> tuple[Any, Any]:
        """Return the percentile interval as (lower, upper)."""
        lower, upper = percentiles(np.asarray(self.replicates), alpha).T
        return self._like_estimate(lower), self._like_estimate(upper)

    def _like_estimate(self, values: Array) -> Any:
        if isinstance(self.estimate, pd.Series):
            return pd.Series(values, self.estimate.index)
        return values if np.ndim(values) else float(values)

    def __repr__(self) -> str:
        with np.printoptions(precision=6):
            estimate, se = np.asarray(self.estimate), np.asarray(self.se)
            return (
                f"BootstrapResults(estimate={np.array2string(estimate)}, "
                f"se={np.array2string(se)}, nrep={self.nrep}, n_failed={self.n_failed})"
            )


def bootstrap_statistic(
    resampler: Resampler, plan: Plan, function: Any, data: pd.DataFrame
) -> BootstrapResults:
    """Bootstrap the user's `function(data, weights)`; `data` holds the rows used."""
    if not callable(function):
        raise InputError("statistic must be a function of (data, weights).")
    fit = resampler.fit
    estimate = _Statistic(function, data).call(
        np.arange(len(data)), normalise(arm_weights(fit))
    )
    values = _as_numbers(estimate)
    if not np.isfinite(values).any():
        raise InputError(
            f"statistic gives {estimate} on the full sample. It must be finite."
        )
    labels = estimate.index if isinstance(estimate, pd.Series) else None
    statistic = _Statistic(function, data, labels, values.size)
    resampler = replace(resampler, statistic=statistic, width=values.size)
    table, n_failed = replicate(resampler, plan, lambda table: table[:, fit.working.size :])
    warn_all(failure_notes(table, n_failed))
    gaps = int(np.isnan(table).any(axis=1).sum())
    if gaps:
        warn(
            f"Part of the statistic is NaN in {counted(gaps, 'replicate')}. Each part's "
            "standard error and interval use the replicates that have it."
        )
    if labels is not None:
        return BootstrapResults(
            estimate, pd.DataFrame(table, columns=labels), n_failed, plan.seed
        )
    if values.ndim == 0:
        return BootstrapResults(float(values), table[:, 0], n_failed, plan.seed)
    return BootstrapResults(values, table, n_failed, plan.seed)
