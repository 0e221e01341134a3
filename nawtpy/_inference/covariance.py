"""The choice of covariance, and estimates with their uncertainty under it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .._arguments import choice, refuse_unknown, significance
from .._core.arrays import Array
from .._core.effects import SCALES, Means, Outcome
from .._core.equations import coefficient_spread
from .._core.problem import Fit, Spec
from .._core.resampling import Resampler
from .._errors import InputError
from .bootstrap import Plan, failure_notes, percentiles, replicate

_KEYWORDS = {
    "HC0": (),
    "HC3": (),
    "cluster": ("groups",),
    "bootstrap": ("nrep", "seed", "groups", "n_jobs", "progress"),
}
_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Covariance:
    kind: str = "HC0"
    #: Cluster codes 0..G-1 of the rows used, and G.
    groups: Array | None = None
    n_groups: int | None = None
    plan: Plan | None = None


def read_covariance(cov_type: Any, cov_kwds: Any) -> tuple[str, Any, Plan | None]:
    """Return the kind of covariance, the user's groups, and the bootstrap's plan."""
    kind = choice(cov_type, "cov_type", _KEYWORDS)
    if not isinstance(cov_kwds, Mapping | None):
        raise InputError("cov_kwds must be a dict, as in cov_kwds={'groups': 'site'}.")
    keywords = dict(cov_kwds or {})
    for name in keywords:
        fits = [other for other, known in _KEYWORDS.items() if name in known]
        if fits and kind not in fits:
            raise InputError(
                f"cov_kwds[{name!r}] does not apply to cov_type={kind!r}. Use "
                f"cov_type={fits[0]!r}."
            )
    refuse_unknown(
        keywords,
        _KEYWORDS[kind],
        f"cov_kwds, with cov_type={kind!r},",
        {"B": "Did you mean 'nrep'?"},
    )
    groups = keywords.pop("groups", None)
    if kind == "cluster" and groups is None:
        raise InputError("cov_type='cluster' needs cov_kwds={'groups': 'column name'}.")
    return kind, groups, Plan.read(**keywords) if kind == "bootstrap" else None


def cluster_notes(codes: Array, t: Array) -> list[str]:
    """Refuse clusters that leave no variance to estimate, and caution about few."""
    total = int(codes.max()) + 1
    fewest = min(len(np.unique(codes[t == level])) for level in (0, 1))
    if fewest < 2:
        raise InputError(
            "groups must spread the rows of each group, treated and not, over at least "
            f"two clusters, but one of them lies within one cluster (of {total:,}). Use "
            "finer clusters."
        )
    if total >= _FEW_CLUSTERS and fewest >= _FEW_CLUSTERS // 3:
        return []
    return [
        f"There are few clusters ({total:,} in all, {fewest:,} in the group with fewest), "
        "so the standard errors may be too small."
    ]


@dataclass(frozen=True)
class Inference:
    """Joint estimates: the coefficients, then any means and their contrast."""

    estimates: Array
    cov: Array
    df: Array
    #: How many rows the last estimate's variance effectively rests on.
    rows_behind: float = np.inf
    replicates: Array | None = None
    n_failed: int = 0

    @property
    def failure_notes(self) -> list[str]:
        return failure_notes(self.replicates, self.n_failed)

    @property
    def se(self) -> Array:
        return np.sqrt(np.diag(self.cov))

    @property
    def statistics(self) -> Array:
        with np.errstate(all="ignore"):
            return self.estimates / self.se

    @property
    def pvalues(self) -> Array:
        low = -np.abs(self.statistics)
        return 2 * np.where(
            np.isinf(self.df), special.ndtr(low), special.stdtr(self.df, low)
        )

    def intervals(self, alpha: float) -> Array:
        """Return the lower and upper limits, one row per estimate."""
        if self.replicates is not None:
            return percentiles(self.replicates, alpha)
        tail = significance(alpha) / 2
        q = -np.where(
            np.isinf(self.df), special.ndtri(tail), special.stdtrit(self.df, tail)
        )
        return self.estimates[:, None] + np.outer(q * self.se, [-1, 1])


def infer(
    fit: Fit, covariance: Covariance, outcome: Outcome | None, spec: Spec, y: Array | None
) -> Inference:
    """`spec` and `y` say how the fit came about, for the bootstrap to repeat."""
    estimates = np.concatenate([model.coefs for model in fit.models])
    leave_out, groups = covariance.kind == "HC3", covariance.groups
    if outcome is None:
        spread = coefficient_spread(fit, leave_out, groups)
    else:
        means, spread = Means(fit, outcome).estimate_with_spread(leave_out, groups)
        estimates = np.r_[estimates, means, _contrast(means, outcome.scale, fit)]
    if covariance.plan is None:
        return _exact_zero(
            Inference(estimates, spread.cov, spread.df, spread.rows_behind), fit, outcome
        )

    def finish(table: Array) -> Array:
        if outcome is None:
            return table
        contrast = SCALES[outcome.scale].contrast(table[:, fit.working.size :])
        return np.where(np.isfinite(contrast)[:, None], np.c_[table, contrast], np.nan)

    table, n_failed = replicate(
        Resampler(fit, spec, y, groups, outcome), covariance.plan, finish
    )
    cov = np.ma.cov(np.ma.masked_invalid(table), rowvar=False).filled(np.nan)
    normal = np.full(len(estimates), np.inf)
    found = Inference(estimates, np.atleast_2d(cov), normal, np.inf, table, n_failed)
    return _exact_zero(found, fit, outcome)


def _exact_zero(found: Inference, fit: Fit, outcome: Outcome | None) -> Inference:
    """Report no effect at all where the effect and its error are both rounding error.

    That is so for an outcome that the weights balance by construction.
    """
    if outcome is None or not fit.estimand.is_contrast:
        return found
    means = slice(fit.working.size, -1)
    slopes = SCALES[outcome.scale].gradient(found.estimates[means])
    if (
        max(abs(found.estimates[-1]), found.se[-1])
        < 1e-7 * np.abs(slopes * found.se[means]).max()
    ):
        found.estimates[-1] = found.cov[-1] = found.cov[:, -1] = 0.0
        if found.replicates is not None:
            found.replicates[:, -1] = 0.0
        return replace(found, rows_behind=np.inf)
    return found


def _contrast(means: Array, scale: str, fit: Fit) -> Array:
    contrast = SCALES[scale].contrast(means)
    if not np.isfinite(contrast):
        found = " and ".join(
            f"{m:.6g} ({a.name})" for m, a in zip(means, fit.estimand.arms, strict=True)
        )
        if np.isnan(means).any():
            raise InputError(
                "The outcome regression is singular under these weights. Give fewer "
                "covariates, or use estimator='hajek'."
            )
        needs = "positive means" if scale == "ratio" else "means strictly between 0 and 1"
        raise InputError(
            f"scale={scale!r} needs {needs}, but they are {found}. Use scale='difference'."
        )
    return contrast
