"""From a sample and the user's options to a finished analysis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._balance.moments import standardised_differences
from .._diagnostics.failures import no_solution
from .._diagnostics.first_levels import omitted_levels
from .._diagnostics.notes import (
    UNBALANCED,
    balance_notes,
    guide_notes,
    outlier_notes,
    overlap_notes,
    size_notes,
    trimmed_target_notes,
)
from .._diagnostics.range_notes import range_jobs, range_notes
from .._errors import warn, warn_all
from .._fitting.overlap import TrimmedAway, inside
from .._fitting.search import NoOverlap, RanOff, Search
from .._fitting.selection import fit_weights
from .._inference.analysis import Analysis
from .._inference.covariance_choice import PLAIN, Covariance
from .._inference.estimates import Estimates
from .._inference.record import Record
from .._inference.stacking import Drawn, FittedSample, own_outcome
from .._linalg.arrays import Array
from .._linalg.scheduler import together
from .._parallel import progress
from .._propensity.spec import Spec
from .._sample.further.clusters import cluster_notes, lonely_notes
from .._sample.model_info import Description
from .._sample.reading import read_trimmed
from .._sample.sample import Sample
from .._variance.leave_one_out import OneRowDecides
from .._weights.arms import effective_sizes

_MANY_ROWS = 100_000


def analyse(
    spec: Spec, sample: Sample, about: Description, search: Search, covariance: Covariance
) -> Analysis:
    notes, untrimmed = outlier_notes(spec, sample, about), None
    warn_all(notes)
    try:
        if spec.trim is not None:
            untrimmed = Drawn(sample, about, covariance.sampling)
            rows = inside(sample.study, spec.trim)
            if len(rows) < len(sample.t):
                sample, about = read_trimmed(sample, about, rows, spec)
                rows = untrimmed.sample.places_of(sample)
                covariance = covariance.of(covariance.sampling.take(rows))
                warn_all(trimmed_target_notes(untrimmed.about, about))
                search = replace(search, start=_start(search, untrimmed.about, about))
        if spec.is_penalised:
            with progress(spec.how.title if spec.how.is_wide else "Penalised fit") as tick:
                weighting, skipped = fit_weights(
                    sample.study, spec, replace(search, tick=tick)
                )
        else:
            weighting, skipped = fit_weights(sample.study, spec, search)
    except (RanOff, NoOverlap, TrimmedAway) as error:
        raise no_solution(error, spec, sample, about) from None

    fitted = FittedSample(weighting, sample, about, spec, covariance, untrimmed)
    omitted = omitted_levels(about.layout)
    jobs: list[Callable[[], Any]] = [
        partial(cluster_notes, sample, covariance.sampling),
        partial(effective_sizes, weighting),
        partial(standardised_differences, weighting, omitted),
        *range_jobs(weighting, sample, about, omitted),
    ]
    # Many rows give the estimates in the same passes. A bootstrap waits for the cautions.
    share = sample.x.is_deferred or (sample.x.n > _MANY_ROWS and covariance.plan is None)
    jobs += [partial(_estimates, fitted)] if share else []
    few, sizes, imbalances, *found = together(jobs, share)
    early = found.pop() if share else None
    ranges = [case for cases in found for case in cases]
    warn_all(few)
    notes += few + lonely_notes(covariance.sampling)
    notes += overlap_notes(weighting, sample, about) + range_notes(ranges, about)
    warn_all(later := size_notes(weighting, sizes))
    notes += later + guide_notes(weighting, about)
    warn_all(balance_notes(spec, imbalances[1], about, omitted, above=UNBALANCED))
    if not all(model.found.converged for model in weighting.propensity.models):
        notes.insert(
            0,
            f"NOT CONVERGED after maxiter={search.maxiter} steps: these numbers "
            "are not the estimate. Raise maxiter.",
        )
        warn(notes[0], ConvergenceWarning)

    estimates = _estimates(fitted) if early is None else early
    warn_all(estimates.failure_notes)
    assert not isinstance(weighting.spec.alpha, str) and isinstance(
        weighting.spec.penalty, float
    )
    record = Record(
        spec=spec,
        alpha=weighting.spec.alpha,
        skipped=skipped,
        models=tuple(model.found for model in weighting.propensity.models),
        sizes=sizes,
        covariance=covariance,
        estimates=estimates,
        notes=tuple(notes),
        penalty=weighting.spec.penalty,
        imbalances=imbalances,
        caps=weighting.caps,
        basis=weighting.study.basis,
    )
    return Analysis.of(fitted, record)


def _start(search: Search, before: Description, after: Description) -> Array | None:
    """Return the user's starting values of the columns that trimming leaves."""
    names = before.layout.names
    if search.start is None or not set(after.layout.names) <= set(names):
        return None
    return search.start[:, [names.index(name) for name in after.layout.names]]


def _estimates(fitted: FittedSample) -> Estimates:
    """Return the coefficients and, given an outcome, its Hajek effect."""

    def of(fitted: FittedSample) -> Estimates:
        return (
            fitted.infer(None) if fitted.sample.y is None else fitted.compare(own_outcome)
        )

    try:
        return of(fitted)
    except OneRowDecides:
        if not fitted.spec.how.is_wide:
            raise
    # Such a method always answers, and here the honest error is none at all.
    found = of(replace(fitted, covariance=PLAIN))
    return replace(found, cov=np.nan * found.cov)
