"""One effect from those of multiply imputed data sets."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError, listing
from .._inference.estimates import Estimates
from .effect import Effect, WeightingFacts


def pool(effects: Iterable[Effect]) -> Effect:
    r"""Combine the effects from multiply imputed data sets by Rubin's rules.

    The estimate is the mean of the m estimates. Its variance is
    :math:`\bar U + (1 + 1/m) B`, with :math:`\bar U` their mean variance and B the
    variance among them. The t interval has Barnard and Rubin's degrees of freedom,
    from the effects' own mean `df`. Ratios are combined on the log scale.

    Parameters
    ----------
    effects : iterable of Effect
        One from each completed data set, each with weights fitted to that set.
    """
    given = _read(effects)
    first = given[0]
    # An imputation may lack a rare category, and then only the effects compare.
    shared = all(effect._coefficients == first._coefficients for effect in given)
    kinds = ["coefficient", "mean", "effect"] if shared else ["mean", "effect"]
    facts = [effect._weighting for effect in given if effect._weighting is not None]
    used, dropped = np.mean([effect._rows for effect in given], axis=0).round().astype(int)
    return replace(
        first,
        _estimates=_rubin([effect._estimates.pick(*kinds) for effect in given]),
        _coefficients=first._coefficients if shared else [],
        _rows=(int(used), int(dropped)),
        _weighting=_pooled_facts(facts) if facts else None,
        _imputations=len(given),
    )


def _read(effects: Any) -> list[Effect]:
    if isinstance(effects, Mapping) and type(effects) is dict:
        effects = effects.values()
    given = list(effects) if isinstance(effects, Iterable) else []
    if len(given) < 2 or not all(isinstance(effect, Effect) for effect in given):
        raise InputError(
            "pool takes a list of two or more effects, one from each imputed data set, as "
            "in pool([res.effect() for res in fits])."
        )
    facts = [
        {"estimand": effect.estimand, "cov_type": effect.cov_type, **effect._asked.facts}
        | {"trim": "none" if effect._weighting is None else effect._weighting.trim}
        for effect in given
    ]
    for name in dict.fromkeys(name for each in facts for name in each):
        found = dict.fromkeys(each.get(name) for each in facts)
        if len(found) > 1:
            raise InputError(
                "pool combines one analysis of several imputed data sets, but these "
                f"effects differ in {name}: {listing(found)}. Estimate them all in the "
                "same way."
            )
    if any(effect._imputations for effect in given):
        raise InputError("An effect is pooled already. Pool all the imputations at once.")
    return given


def _rubin(parts: list[Estimates]) -> Estimates:
    m, values = len(parts), np.array([part.values for part in parts])
    between = (1 + 1 / m) * np.cov(values - values[0], rowvar=False)
    cov = np.mean([part.cov for part in parts], axis=0) + between
    complete = np.mean([part.df for part in parts], axis=0)
    with np.errstate(all="ignore"):
        missing = np.nan_to_num(np.diag(between) / np.diag(cov))
        observed = complete * (1 - 2 / (complete + 3)) * (1 - missing)
        df = 1 / (missing**2 / (m - 1) + np.where(np.isinf(complete), 0.0, 1 / observed))
    behind = np.median([part.rows_behind for part in parts], axis=0)
    return Estimates(parts[0].names, values.mean(axis=0), cov, df, behind)


def _pooled_facts(facts: list[WeightingFacts]) -> WeightingFacts:
    sizes = {arm: float(np.mean([f.sizes[arm] for f in facts])) for arm in facts[0].sizes}
    return replace(
        facts[0],
        label="; ".join(dict.fromkeys(fact.label for fact in facts)),
        sizes=sizes,
        imbalance=float(np.max([fact.imbalance for fact in facts])),
    )
