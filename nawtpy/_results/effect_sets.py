"""From the arguments of `effect`, `effects` and `effect_by` to what they return."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._effects.label import EffectLabel
from .._effects.mean_effects import Options, estimate_effects, read_contrast
from .._errors import InputError, listing, warn, warn_all
from .._inference.analysis import Analysis
from .._inference.estimates import Estimates
from .._sample.further.outcome_columns import read_levels
from .effect import Effect
from .effects import Effects
from .subgroup_facts import Subgroup, examine


def one_effect(analysis: Analysis, outcome: Any, options: Options) -> Effect:
    contrast = read_contrast(analysis.info, options.arms)
    (effect_label,), found = estimate_effects(analysis, [(outcome, options)], (contrast,))
    effect = Effect._of(analysis, effect_label, found, 0, contrast)
    warn_all(effect._weakness())
    return effect


def by_arm(analysis: Analysis, effect_label: EffectLabel, found: Estimates) -> Effects:
    """Return each arm's effect against the first, from estimates that hold them."""
    estimand = analysis.estimand
    keys = analysis.info.arm_keys
    effects = [
        Effect._of(analysis, effect_label, found, 0, own) for own in estimand.against()
    ]
    joint = found.named(effect._own.names[0] for effect in effects)
    return Effects(("arm",), list(keys[1:] or keys), effects, joint, [])


def family(
    analysis: Analysis,
    outcome: Any,
    given: dict[str, Any],
    reference: Any = None,
    by: Any = None,
) -> Effects:
    outcomes = _outcomes(outcome)
    shares = given.get("quantile")
    has_shares = np.iterable(shares) and not isinstance(shares, str)
    if outcomes is not None and given.get("name") is not None:
        raise InputError("name labels one outcome. For several, give {'label': outcome}.")
    wanted = [
        (own, Options.read(analysis, **given | {"name": name, "quantile": share}))
        for name, own in ([(given.get("name"), outcome)] if outcomes is None else outcomes)
        for share in (shares if has_shares else [shares])  # type: ignore[union-attr]
    ]
    if not wanted:
        raise InputError("The list of outcomes or of quantiles is empty.")
    contrasts = _contrasts(analysis, given.get("arms"), reference)
    levels = None if by is None else read_levels(analysis.sample, by)
    subgroups: Sequence[Subgroup | None] = [None]
    cautions: list[str] = []
    if levels is not None:
        subgroups, cautions = examine(analysis, levels)
    effect_label, found = estimate_effects(analysis, wanted, contrasts, levels)

    # Each axis is named, is tested for equality or not, and may vary or not.
    varies = [by is not None, outcomes is not None, has_shares, len(contrasts) > 1]
    if not any(varies):
        varies[3 if analysis.estimand.is_contrast else 1] = True
    places = np.flatnonzero(varies).tolist()
    axes = [levels and levels.name, "outcome", "quantile", "arm"]
    keys = []
    effects = []
    for (i, subgroup), j, contrast in product(
        enumerate(subgroups), range(len(wanted)), contrasts
    ):
        effect = Effect._of(
            analysis, effect_label[j], found, j * len(subgroups) + i, contrast
        )
        effects.append(effect if subgroup is None else subgroup.narrow(effect))
        arm = analysis.info.arm_keys[analysis.estimand.contrasts[contrast][-1]]
        key = (
            levels and levels.labels[i],
            effect_label[j].outcome,
            wanted[j][1].quantile,
            arm,
        )
        keys.append(tuple(key[at] for at in places) if places[1:] else key[places[0]])
    if len(set(keys)) < len(keys):
        raise InputError(
            f"Two effects have the same key among {listing(keys)}. Name each outcome or "
            "quantile once, or label the outcomes, as in {'label': outcome}."
        )
    for effect in effects:
        if weak := effect._weakness():
            warn(f"{weak[0]} summary() names each such effect.")
            break
    tested = 0 if by is not None else 2
    return Effects(
        tuple(str(axes[at]) for at in places),
        keys,
        effects,
        found.named(effect._own.names[0] for effect in effects),
        cautions,
        tuple(i for i, at in enumerate(places) if at == tested),
    )


def _outcomes(outcome: Any) -> list[tuple[str | None, Any]] | None:
    """Return each outcome with any label; None where just one is given."""
    if isinstance(outcome, Mapping | pd.DataFrame):
        return [(str(label), values) for label, values in outcome.items()]
    is_list = isinstance(outcome, list | tuple | pd.Index)
    if is_list and all(isinstance(own, str) or np.ndim(own) for own in outcome):
        return [(None, own) for own in outcome]
    return None


def _contrasts(analysis: Analysis, arms: Any, reference: Any) -> tuple[int, ...]:
    if arms is not None and reference is not None:
        raise InputError("arms names the reference already. Give only one of them.")
    if arms is not None:
        return (read_contrast(analysis.info, arms),)
    if reference is None:
        return analysis.estimand.against()
    return analysis.estimand.against(analysis.info.arm(reference, "reference"))
