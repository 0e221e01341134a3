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
from .._fitting.search import Diverged, NoOverlap, Search
from .._fitting.selection import fit_weights
from .._inference.analysis import Analysis
from .._inference.covariance_choice import PLAIN, CovarianceChoice
from .._inference.estimates import Estimates
from .._inference.record import Record
from .._inference.stacking import Drawn, FittedSample, own_outcome
from .._linalg.arrays import Array
from .._linalg.scheduler import together
from .._parallel import progress
from .._propensity.spec import Spec
from .._sample.further.clusters import cluster_notes, lonely_notes
from .._sample.model_info import ModelInfo
from .._sample.reading import read_trimmed
from .._sample.sample import Sample
from .._variance.leave_one_out import OneRowDecides
from .._weights.arms import effective_sizes


def analyse(
    spec: Spec,
    sample: Sample,
    info: ModelInfo,
    search: Search,
    covariance: CovarianceChoice,
) -> Analysis:
    notes = outlier_notes(spec, sample, info)
    untrimmed = None
    warn_all(notes)
    try:
        if spec.trim is not None:
            untrimmed = Drawn(sample, info, covariance.survey)
            rows = inside(sample.study, spec.trim)
            if len(rows) < len(sample.group):
                sample, info = read_trimmed(sample, info, rows, spec)
                rows = untrimmed.sample.places_of(sample)
                covariance = covariance.of(covariance.survey.take(rows))
                warn_all(trimmed_target_notes(untrimmed.info, info))
                search = replace(search, start=_start(search, untrimmed.info, info))
        if spec.is_penalised:
            with progress(
                spec.traits.title if spec.traits.learns_features else "Penalised fit"
            ) as tick:
                weighting, skipped = fit_weights(
                    sample.study, spec, replace(search, tick=tick)
                )
        else:
            weighting, skipped = fit_weights(sample.study, spec, search)
    except (Diverged, NoOverlap, TrimmedAway) as error:
        raise no_solution(error, spec, sample, info) from None

    fitted = FittedSample(weighting, sample, info, spec, covariance, untrimmed)
    omitted = omitted_levels(info.design_info)
    jobs: list[Callable[[], Any]] = [
        partial(cluster_notes, sample, covariance.survey),
        partial(effective_sizes, weighting),
        partial(standardised_differences, weighting, omitted),
        *range_jobs(weighting, sample, info, omitted),
    ]
    share = sample.x.is_deferred
    jobs += [partial(_estimates, fitted)] if share else []
    few, sizes, imbalances, *found = together(jobs, share)
    early = found.pop() if share else None
    ranges = [case for cases in found for case in cases]
    warn_all(few)
    notes += few + lonely_notes(covariance.survey)
    notes += overlap_notes(weighting, sample, info) + range_notes(ranges, info)
    warn_all(later := size_notes(weighting, sizes))
    notes += later + guide_notes(weighting, info)
    warn_all(balance_notes(spec, imbalances[1], info, omitted, above=UNBALANCED))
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


def _start(search: Search, before: ModelInfo, after: ModelInfo) -> Array | None:
    """Return the user's starting values of the columns that trimming leaves."""
    names = before.design_info.names
    if search.start is None or not set(after.design_info.names) <= set(names):
        return None
    return search.start[:, [names.index(name) for name in after.design_info.names]]


def _estimates(fitted: FittedSample) -> Estimates:
    """Return the coefficients and, given an outcome, its Hajek effect."""

    def of(fitted: FittedSample) -> Estimates:
        return (
            fitted.infer(None) if fitted.sample.y is None else fitted.compare(own_outcome)
        )

    try:
        return of(fitted)
    except OneRowDecides:
        if not fitted.spec.traits.learns_features:
            raise
    # Such a method always answers, and here the honest error is none at all.
    found = of(replace(fitted, covariance=PLAIN))
    return replace(found, cov=np.nan * found.cov)
