"""Failures and cautions from the numerical core, in a researcher's words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.estimands import ESTIMANDS, Estimand
from .._core.problem import Fit, Spec
from .._core.scores import NoOverlap, RanOff
from .._errors import NoSolutionError, counted, listing
from .._sample.description import Description
from .._sample.sample import Sample

# An arm's mean that rests on fewer effective rows has no trustworthy interval.
_FEW_ROWS = 10

#: Why a search ran off, by stage.
REASONS = {
    "score": "the pseudo-likelihood has no finite maximum",
    "both": "the mixed pseudo-likelihood has no finite maximum",
    "cb": "no weights can balance the covariate means exactly",
    "gmm": "the GMM criterion has no finite minimum near the logistic fit",
    "logistic": "even plain logistic regression does not settle",
    "flat": "the pseudo-likelihood is too flat to locate its maximum",
}


def no_solution(
    error: RanOff | NoOverlap, spec: Spec, sample: Sample, about: Description
) -> NoSolutionError:
    estimand = ESTIMANDS[spec.estimand]
    if isinstance(error, NoOverlap):
        return NoSolutionError(_no_overlap(error, estimand, sample, about))
    sizes = " and ".join(
        f"{n:,} {g}" for n, g in zip(about.counts, estimand.groups, strict=True)
    )
    adaptive = "alpha='adaptive', which passes over such alphas and needs outcome="
    if error.stage == "logistic":
        why = "Some covariate has extreme values or all but separates the groups."
        advice = "Look for missing-value codes such as 999999, and try fewer terms."
    elif error.stage == "flat":
        why = (
            "Some coefficient rests only on rows whose omega is lost in rounding error "
            "beside the others', such as a large category with very few treated rows."
        )
        advice = f"Try a smaller alpha, or {adaptive}."
    elif error.stage == "cb":
        why = (
            "The target population's means lie outside the range that the other "
            "group's rows can reach: the groups overlap too little."
        )
        advice = "Try fewer terms, method='score', or estimand='ATO'."
    elif error.stage == "gmm":
        why = "The score and balance conditions contradict each other too strongly."
        advice = "Try fewer terms, a smaller alpha, or method='score'."
    else:
        why = (
            "The coefficients grow without bound as the fit gives up on rows with low "
            "scores, which is common when one group is rare or the sample is small "
            f"(here {sizes} rows)."
        )
        if isinstance(spec.alpha, str):
            advice = "Add 0, which is standard IPW, to alpha_grid."
        elif spec.alpha is None:
            advice = f"Try a flatter omega, or {adaptive}."
        else:
            advice = f"Try {adaptive}; a smaller alpha (0 is standard IPW); or method='cb'."
    if isinstance(spec.alpha, str):
        at = f" at any alpha in {list(spec.alpha_grid)}"
    else:
        at = f" at alpha={spec.alpha:g}" if spec.alpha and error.stage != "cb" else ""
    return NoSolutionError(
        f"The {spec.estimand} has no estimate{at}: {REASONS[error.stage]}. {why} {advice}"
    )


def _no_overlap(
    error: NoOverlap, estimand: Estimand, sample: Sample, about: Description
) -> str:
    cause = _pick_out(error.alone, error.direction, sample, about)
    if error.alone.all():
        return (
            f"The {estimand.name} has no estimate, because the groups do not overlap at "
            f"all: complete separation by {cause}. If that is measured after, or "
            "defines, the treatment, remove it from the formula."
        )
    tallies = [int((sample.t[error.alone] == level).sum()) for level in (0, 1)]
    rows = " and ".join(
        counted(n, f"{group} row")
        for n, group in zip(tallies, estimand.groups, strict=True)
        if n
    )
    other = "; or use estimand='ATO'" if estimand.is_contrast else ""
    return (
        f"The {estimand.name} has no estimate, for lack of overlap: the other group has "
        f"no row like the {rows} picked out by {cause}. Merge that category with another; "
        f"leave the rows out with subset=, which narrows the population{other}."
    )


def _pick_out(rows: Array, direction: Array, sample: Sample, about: Description) -> str:
    """Name the categories, or else the columns, that single out some rows."""
    layout, covered, found = about.layout, np.zeros(len(rows), bool), []
    values = layout.evaluate(sample.source, sample.rows)
    for factor, value, levels in zip(layout.factors, values, layout.levels, strict=True):
        if value.data.ndim > 1 or len(value.data) != len(rows):
            continue
        codes, distinct = pd.factorize(value.data)
        if levels is None and len(distinct) > 2:
            continue
        # A level counts if it lies within the rows and within one group.
        mixed = np.bincount(codes, sample.t) % np.bincount(codes) > 0
        inside = ~mixed & (np.bincount(codes, ~rows) == 0)
        if (inside[codes] & ~covered).any():
            covered |= inside[codes]
            found.append(f"{factor.label} = {listing(np.asarray(distinct)[inside])}")
    if (covered == rows).all():
        return "; ".join(found)
    x, treated = sample.x, sample.t == 1
    apart = [
        max(c[treated].min() - c[~treated].max(), c[~treated].min() - c[treated].max())
        for c in x
    ]
    spread = np.array([column.std() for column in x])
    share = np.abs(direction) * spread
    alone = (np.array(apart) >= 0) & (spread > 0)
    named = np.flatnonzero(alone if alone.any() else share >= 0.1 * share.max())
    return listing([layout.names[j] for j in named[np.argsort(-share[named])]])


def separation_note(fit: Fit, sample: Sample, about: Description) -> str:
    problem = fit.problem
    rows = problem.score_weights == 0
    lost = [
        name for j, name in enumerate(about.layout.names) if j not in problem.design.kept
    ]
    groups = [
        g for level, g in enumerate(fit.estimand.groups) if (sample.t[rows] == level).any()
    ]
    fate = "they count unweighted" if not fit.estimand.is_contrast else "they get no weight"
    return (
        f"Only {' or only '.join(groups)} rows are picked out by "
        f"{_pick_out(rows, problem.directions[0], sample, about)} "
        f"({counted(int(rows.sum()), 'row')}). Their score is exactly 0 or 1, {fate}, and "
        f"the {fit.estimand.name} is unharmed. The score model is fitted to the other "
        f"rows, without {listing(lost)}."
    )


def size_notes(estimand: Estimand, sizes: Array) -> list[str]:
    scores, arms, (whole,) = np.split(sizes, [len(estimand.models), -1])
    notes = []
    if scores.min() < whole / 4:
        notes.append(
            f"The score model's effective sample size is {scores.min():,.0f}, under a "
            f"quarter of the sample's {whole:,.0f}, so its fit may be unstable. See "
            "compare() for other values of alpha."
        )
    for arm, size in zip(estimand.arms, arms, strict=True):
        if size < _FEW_ROWS:
            notes.append(
                f"The {arm.name} rows have an effective sample size of only {size:.1f}. "
                "The estimate and its standard error are unreliable."
            )
    return notes
