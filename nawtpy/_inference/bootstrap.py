"""Running bootstrap replicates, in parallel if asked, and what comes of them."""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from .._arguments import flag, whole
from .._core.arrays import Array
from .._core.resampling import Resampler
from .._errors import InputError, NoSolutionError, warn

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


def replicate(resampler: Resampler, plan: Plan, first: int = 0) -> tuple[Array, int]:
    """Return the replicates that succeeded, from a column on, and how many did not."""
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
    with bar:
        if resampler.has_rival_maxima(trial, min(plan.nrep, 16 + plan.nrep // 100)):
            warn(
                "The pseudo-likelihood has several maxima, and resamples differ in which "
                "they reach. The bootstrap allows for that and the sandwich does not. It "
                "points to a badly specified score model: try squares or interactions."
            )
            resampler = replace(resampler, warm=False)
        tasks = (
            joblib.delayed(Resampler.run)(resampler, *task)
            for task in zip(seeds, sizes, strict=True)
        )
        for batch in joblib.Parallel(plan.n_jobs, return_as="generator")(tasks):
            tables.append(batch)
            bar.update(len(batch))
    table = np.vstack(tables)[:, first:]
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


def _has_audience() -> bool:
    """Whether a bar would go to a terminal or a notebook, and not into a log."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", lambda: False)()
