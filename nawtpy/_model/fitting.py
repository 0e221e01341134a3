"""From a sample and the user's options to a finished analysis."""

from __future__ import annotations

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._core.arms import effective_sizes
from .._core.effects import Outcome
from .._core.problem import Fit, Spec
from .._core.scores import NoOverlap, RanOff, Search
from .._core.selection import Recipe
from .._errors import warn, warn_all
from .._inference.analysis import Analysis
from .._inference.covariance import Covariance, cluster_notes
from .._inference.record import Record
from .._inference.stacking import infer, infer_effect
from .._report.notes import no_solution, separation_note, size_notes
from .._sample.description import Description
from .._sample.sample import Sample


def solve(
    spec: Spec, sample: Sample, about: Description, search: Search | None = None
) -> tuple[Fit, tuple[float, ...]]:
    """Return the fit and the alphas passed over, or say why there is none."""
    try:
        return Recipe(sample.problem, spec, sample.y).fit(search)
    except (RanOff, NoOverlap) as error:
        raise no_solution(error, spec, sample, about) from None


def analyse(
    spec: Spec, sample: Sample, about: Description, search: Search, covariance: Covariance
) -> Analysis:
    clusters = covariance.sampling.clusters
    notes = [] if clusters is None else cluster_notes(clusters, sample.t)
    fit, skipped = solve(spec, sample, about, search)
    if fit.problem.directions:
        notes.append(separation_note(fit, sample, about))
    sizes = effective_sizes(fit)
    notes += size_notes(fit.estimand, sizes)
    warn_all(notes)
    if not all(model.converged for model in fit.models):
        notes.insert(
            0,
            f"NOT CONVERGED after maxiter={search.maxiter} steps: these numbers "
            "are not the estimate. Raise maxiter.",
        )
        warn(notes[0], ConvergenceWarning)

    recipe = Recipe(sample.problem, spec, sample.y)
    if sample.y is None:
        estimates = infer(fit, recipe, covariance, None)
    else:
        estimates = infer_effect(fit, recipe, covariance, Outcome(sample.y))
    warn_all(estimates.failure_notes)
    assert not isinstance(fit.spec.alpha, str)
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
    )
    return Analysis.of(about, record, sample, fit)
