"""From a sample and the user's options to a finished analysis."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._core.arms import effective_sizes
from .._core.arrays import Array
from .._core.balance import standardised_differences
from .._core.effects import Outcome
from .._core.overlap import TrimmedAway
from .._core.problem import Fit, Spec
from .._core.sampling import Sampling
from .._core.sandwich import OneRowDecides
from .._core.scores import NoOverlap, RanOff, Search
from .._core.selection import Recipe
from .._core.separation import sides
from .._errors import warn, warn_all
from .._inference.analysis import Analysis
from .._inference.covariance import Covariance, cluster_notes
from .._inference.estimates import Estimates
from .._inference.parallel import progress
from .._inference.record import Record
from .._inference.stacking import infer, infer_effect
from .._report.failures import no_solution
from .._report.notes import (
    UNBALANCED,
    balance_notes,
    outlier_notes,
    overlap_notes,
    size_notes,
)
from .._sample.description import Description
from .._sample.sample import Sample


def analyse(
    spec: Spec, sample: Sample, about: Description, search: Search, covariance: Covariance
) -> Analysis:
    recipe = Recipe(sample.problem, spec, sample.y)
    notes = outlier_notes(spec, sample, about)
    warn_all(notes)
    label = "Kernel balance" if spec.method == "kernel" else "Penalised fit"
    try:
        with progress(label, shown=None if spec.is_penalised else False) as tick:
            fit, skipped = recipe.fit(replace(search, tick=tick))
    except (RanOff, NoOverlap, TrimmedAway) as error:
        raise no_solution(error, spec, sample, about) from None
    if fit.rows is not None:
        about = about.trimmed_to(fit.problem.t, len(sample.t))
        covariance = replace(
            covariance, n_clusters=fit.kept(covariance.sampling).n_clusters
        )

    clusters = fit.kept(covariance.sampling).clusters
    if clusters is not None:
        warn_all(few := cluster_notes(clusters, fit.problem.t))
        notes += few
    sizes = effective_sizes(fit)
    imbalances = standardised_differences(fit, fit.problem.x)
    notes += overlap_notes(fit, sample.take(fit.rows), about)
    warn_all(later := size_notes(fit, sizes))
    notes += later
    warn_all(balance_notes(spec, imbalances[1], about.layout.names, above=UNBALANCED))
    if not all(model.converged for model in fit.models):
        notes.insert(
            0,
            f"NOT CONVERGED after maxiter={search.maxiter} steps: these numbers "
            "are not the estimate. Raise maxiter.",
        )
        warn(notes[0], ConvergenceWarning)

    estimates = _estimates(fit, recipe, covariance)
    warn_all(estimates.failure_notes)
    assert not isinstance(fit.spec.alpha, str) and isinstance(fit.spec.penalty, float)
    record = Record(
        spec=spec,
        alpha=fit.spec.alpha,
        skipped=skipped,
        models=fit.models,
        directions=fit.problem.directions,
        kept=fit.problem.design.kept,
        sizes=sizes,
        covariance=covariance,
        estimates=estimates,
        notes=tuple(notes),
        penalty=fit.spec.penalty,
        imbalances=imbalances,
        rows=fit.rows,
        caps=fit.caps,
        unseen=_unseen(fit, sample),
        basis=fit.problem.basis,
    )
    return Analysis.of(about, record, sample, fit)


def _estimates(fit: Fit, recipe: Recipe, covariance: Covariance) -> Estimates:
    """Return the coefficients and, given an outcome, its Hajek effect."""

    def under(covariance: Covariance) -> Estimates:
        if recipe.y is None:
            return infer(fit, recipe, covariance, None)
        return infer_effect(fit, recipe, covariance, Outcome(recipe.y))

    try:
        return under(covariance)
    except OneRowDecides:
        if fit.spec.method != "kernel":
            raise
    # Kernel balance always answers, and here the honest error is none at all.
    found = under(Covariance("HC0", Sampling()))
    return replace(found, cov=np.nan * found.cov)


def _unseen(fit: Fit, sample: Sample) -> Array | None:
    """Return the relations among the columns that only trimmed rows break."""
    if fit.rows is None:
        return None
    design = fit.problem.plain.design
    if len(design) == len(fit.rows):  # with more columns than rows, any new row does
        return None
    return design.null[sides(design.null, sample.x).any(axis=1)]
