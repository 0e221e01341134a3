"""Cautions about a weight that is a product of stages, and why a stage has no solution."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._errors import NoSolutionError, counted, listing
from .._fitting.search import Diverged, NoOverlap, PairFailure
from .._linalg.arrays import Array
from .._propensity.spec import Spec
from .._propensity.stage_data import TREATMENT
from .._sample.model_info import ModelInfo
from .._weights.arms import final_weights
from .._weights.cells import GroupModels
from .._weights.product import Weights
from .failures import REASONS
from .notes import worst

# A history is thin where an arm has fewer rows than this for each column, or in all.
_ROWS_PER_COLUMN = 2
_FEWEST_IN_HISTORY = 10
# The share of the rows in thin histories above which there is a warning.
_MOST_THIN = 0.03
# Few rows follow an arm to the end if they are fewer than this, or worth fewer.
_FEW_FOLLOW = 30
_FEW_EFFECTIVE = 10
# A dose's weights should keep this share of the sample's effective size.
_LEAST_EFFECTIVE = 0.15
# A stabilised weight is extreme at this many times their mean.
_EXTREME = 50.0


def stage_failure(
    error: PairFailure, spec: Spec, info: ModelInfo, instead: str = ""
) -> NoSolutionError:
    why = "the covariates all but determine it"
    if isinstance(error, Diverged):
        why = REASONS[error.reason]
    elif isinstance(error, NoOverlap):
        why = (
            f"for lack of overlap (positivity), {counted(int(error.alone.sum()), 'row')} "
            "have no counterpart in the other group"
        )
        why += f", picked out by {listing(error.columns)}" if error.columns else ""
    advice = (
        "Leave out alpha and penalty: the default, 'cb' with its ridge, always has one."
    )
    if info.panel is not None:
        advice = (
            "Use alpha=0, merge rare categories, or give penalty=0.001. If the treatment "
            "can change in some periods only, leave the period's own levels out of its "
            "formula."
        )
    elif spec.penalty is None:
        advice = "Merge rare categories, and check the covariates for extreme values."
    return NoSolutionError(
        f"{info.shortage}The stage {error.where} has no solution: {why}. "
        f"{instead or advice}"
    )


def stage_cautions(weighting: Weights, info: ModelInfo, sizes: Array) -> list[str]:
    """`sizes` are the arms' effective ones."""
    notes = _thin_histories(weighting) + _weightless(weighting)
    if info.no_effect is None or info.panel is not None:
        notes += few_follow(info, sizes, info.estimand.headline_arms)
    return notes + _narrow_doses(weighting, info, sizes) + _extreme_weights(weighting, info)


def few_follow(info: ModelInfo, sizes: Array, arms: Sequence[int]) -> list[str]:
    """Name those of some arms that few rows follow to the end."""
    notes = []
    unit = "row" if info.panel is None else "person"
    for arm in arms:
        if info.counts[arm] < _FEW_FOLLOW or sizes[arm] < _FEW_EFFECTIVE:
            notes.append(
                f"Few follow the arm {info.estimand.groups[arm]!r} to the end: "
                f"{counted(info.counts[arm], unit)}, with an effective sample size of "
                f"{sizes[arm]:.1f}. Its estimate there is unreliable; regress() can borrow "
                "from the other rows."
            )
    return notes


def _narrow_doses(weighting: Weights, info: ModelInfo, sizes: Array) -> list[str]:
    """A dose has no arms whose ranges could show poor overlap, but uneven weights do."""
    if not info.has_dose:
        return []
    s = weighting.study.s[weighting.study.group == 0]
    whole = s.sum() ** 2 / (s @ s)
    if not sizes[0] < _LEAST_EFFECTIVE * whole:
        return []
    return [
        f"Poor overlap (positivity): the weights leave an effective sample size of "
        f"{sizes[0]:,.0f} out of {whole:,.0f}, since some kinds of row seldom or never "
        "have some doses. The curve then rests on few rows, and may be biased. Narrow the "
        "population with subset=, to those who could have any of the doses."
    ]


def _thin_histories(weighting: Weights) -> list[str]:
    """Within a history, an arm of few rows cannot be balanced."""
    is_thin = np.zeros(len(weighting.study), bool)
    history = np.zeros(len(is_thin), np.intp)
    n_treatments = 0
    for stage in weighting.fitted_stages if weighting.spec.traits.balances else ():
        data = stage.data
        if data.kind != TREATMENT:
            continue
        size = len(data.estimand.groups)
        history = history * size + data.value.astype(np.intp)
        counts = np.bincount(history, data.present, (history.max() // size + 1) * size)
        widths = (len(found.kept) for cell in stage.cells for found in cell.model.found)
        fewest = max(_FEWEST_IN_HISTORY, _ROWS_PER_COLUMN * max(widths, default=0))
        is_thin |= data.present & (counts[history] < fewest) & (n_treatments > 0)
        n_treatments += 1
    if not is_thin.mean() > _MOST_THIN:
        return []
    return [
        f"{is_thin.mean():.0%} of the rows are in thin histories, which have too few rows "
        "to be balanced, and so stay confounded. Use alpha=0, which fits each stage to all "
        "histories together, or panel=."
    ]


def _weightless(weighting: Weights) -> list[str]:
    notes = []
    for stage in weighting.fitted_stages:
        models = (cell.model for cell in stage.cells)
        if any(isinstance(m, GroupModels) and m.found[0].directions for m in models):
            if n := int(np.count_nonzero(stage.step == 0)):
                notes.append(
                    f"In the stage {stage.data.name}, {counted(n, 'row')} are unlike any "
                    "in the target, and get no weight. The estimate is unharmed."
                )
    return notes


def _extreme_weights(weighting: Weights, info: ModelInfo) -> list[str]:
    study = weighting.study
    is_stabilised = info.estimand.has_histories or weighting.is_one_arm
    weights = final_weights(weighting, "stabilized" if is_stabilised else "mean") / study.s
    weights = weights[study.group < info.estimand.n_weighted]
    ratio = weights.max() / weights.mean()
    # Among very many rows, a large weight is expected and does no harm.
    if not ratio > max(_EXTREME, len(weights) ** 0.5):
        return []
    advice = "truncate=0.99 limits them, at the cost of some bias"
    if info.panel is None and not weighting.spec.traits.balances:
        advice = f"The default, with no alpha, gives more even ones; {advice}"
    return [
        f"The weights are extreme: the largest is {ratio:,.0f} times their mean, so a few "
        f"rows can decide the estimate, and its interval may be too narrow. {advice}."
    ]


def uneven_stages(
    spec: Spec, imbalances: Array, names: Sequence[str], info: ModelInfo, above: float
) -> list[str]:
    size, name = worst(imbalances, names)
    if not size > above:
        return []
    is_dose = info.has_dose and (
        len(info.stages) == 1 or name.endswith(info.stages[0].name)
    )
    measure = "correlation" if is_dose else "standardised difference"
    advice = "Let that stage's formula bend, with squares or products of its covariates."
    if spec.truncate is not None:
        advice = "Capping the weights costs balance: leave truncate out."
    elif spec.traits.balances:
        advice = "The groups overlap too little there: narrow the population with subset=."
    elif info.panel is None:
        advice = "Leave alpha out, for the default, which balances each stage."
    return [
        f"The weights leave {name!r} unbalanced, with a {measure} of {size:.2f}, so the "
        f"estimate may be biased. {advice} See balance()."
    ]
