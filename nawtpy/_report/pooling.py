"""One result from those of multiply imputed data sets."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._errors import InputError, listing, warn_all
from .._inference.estimates import Estimates
from .effect import Effect, WeightingFacts
from .effects import Effects
from .regression import RegressionResults

_Result = TypeVar("_Result", Effect, Effects, RegressionResults)


def pool(effects: Iterable[_Result]) -> _Result:
    r"""Combine the results from multiply imputed data sets by Rubin's rules.

    The estimate is the mean of the m estimates. Its variance is
    :math:`\bar U + (1 + 1/m) B`, with :math:`\bar U` their mean variance and B the
    variance among them. The t interval has Barnard and Rubin's degrees of freedom,
    from the effects' own mean `df`. Ratios are combined on the log scale. Joint tests
    are Li, Raghunathan and Rubin's.

    Parameters
    ----------
    effects : iterable of Effect, of Effects, or of the results of `regress`
        One from each completed data set, each with weights fitted to that set.

    References
    ----------
    Rubin (1987), Multiple Imputation for Nonresponse in Surveys.

    Barnard and Rubin (1999), "Small-Sample Degrees of Freedom with Multiple
    Imputation", Biometrika 86.

    Li, Raghunathan and Rubin (1991), "Large-Sample Significance Levels from Multiply
    Imputed Data Using Moment-Based Statistics and an F Reference Distribution", Journal
    of the American Statistical Association 86.

    Examples
    --------
    >>> # Three simulated samples stand in for the completed data sets.
    >>> sets = [nawt.datasets.make_kang_schafer(seed=seed) for seed in range(3)]
    >>> fits = [nawt.from_formula("treat ~ x1 + x2 + x3 + x4", d).fit() for d in sets]
    >>> effect = nawt.pool([res.effect("y") for res in fits])
    """
    given = list(effects) if isinstance(effects, Iterable) else []
    if type(effects) is dict:
        given = list(effects.values())
    for kind, combine in _POOLS.items():
        if len(given) > 1 and all(isinstance(result, kind) for result in given):
            pooled: _Result = combine(given)
            return pooled
    raise InputError(
        "pool takes a list of two or more effects, one from each imputed data set, as in "
        "pool([res.effect() for res in fits]); or such a list of what effects(), "
        "effect_by() or regress() returns."
    )


def _of_effects(given: list[Effect]) -> Effect:
    _check_alike(
        [
            {
                "estimand": effect.estimand,
                "cov_type": effect.cov_type,
                **effect._asked.facts,
            }
            | {"trim": "none" if effect._weighting is None else effect._weighting.trim}
            for effect in given
        ],
        any(effect._imputations for effect in given),
    )
    facts = [effect._weighting for effect in given if effect._weighting is not None]
    _check_alike([{"population": own.population} for own in facts if own.population])
    first = given[0]
    # An imputation may lack a rare category, and then only the effects compare.
    shared = all(effect._coefficients == first._coefficients for effect in given)
    kinds = ["coefficient", "mean", "numerator", "denominator", "effect"][not shared :]
    used, dropped = np.mean([effect._rows for effect in given], axis=0).round().astype(int)
    pooled = replace(
        first,
        _estimates=_rubin([effect._estimates.pick(*kinds) for effect in given]),
        _coefficients=first._coefficients if shared else [],
        _rows=(int(used), int(dropped)),
        _weighting=_pooled_facts(facts) if facts else None,
        _imputations=len(given),
    )
    warn_all(pooled._weakness())
    return pooled


def _of_families(given: list[Effects]) -> Effects:
    _check_alike([{"keys": (each._axes, *each._keys)} for each in given])
    cautions = dict.fromkeys(note for each in given for note in each._cautions)
    return replace(
        given[0],
        _effects=[_of_effects([each[key] for each in given]) for key in given[0]],
        _estimates=_rubin([each._estimates for each in given]),
        _cautions=[f"In an imputation: {note}" for note in list(cautions)[:3]],
    )


def _of_regressions(given: list[RegressionResults]) -> RegressionResults:
    _check_alike(
        [
            {
                "outcome": each._outcome,
                "coefficients": tuple(each._names),
                "family": each._family,
                "estimand": each._estimand,
                "cov_type": each.cov_type,
                "trim": each._trim,
            }
            for each in given
        ],
        any(each._coefficients.imputations for each in given),
    )
    _check_alike([{"population": own._population} for own in given if own._population])
    return replace(
        given[0],
        _coefficients=_rubin([each._coefficients for each in given]),
        nobs=round(np.mean([each.nobs for each in given])),
        _cautions=[*dict.fromkeys(note for each in given for note in each._cautions)],
    )


_POOLS: dict[type, Callable[[Any], Any]] = {
    Effect: _of_effects,
    Effects: _of_families,
    RegressionResults: _of_regressions,
}


def _check_alike(facts: list[dict[str, Any]], is_pooled: bool = False) -> None:
    for name in dict.fromkeys(name for each in facts for name in each):
        found = dict.fromkeys(each.get(name) for each in facts)
        if len(found) > 1:
            raise InputError(
                "pool combines one analysis of several imputed data sets, but these "
                f"effects differ in {name}: {listing(found)}. Estimate them all in the "
                "same way."
            )
    if is_pooled:
        raise InputError("An effect is pooled already. Pool all the imputations at once.")


def _rubin(parts: list[Estimates]) -> Estimates:
    m, values = len(parts), np.array([part.values for part in parts])
    between = (1 + 1 / m) * np.atleast_2d(np.cov(values - values[0], rowvar=False))
    cov = np.mean([part.cov for part in parts], axis=0) + between
    complete = np.mean([part.df for part in parts], axis=0)
    with np.errstate(all="ignore"):
        missing = np.nan_to_num(np.diag(between) / np.diag(cov))
        observed = complete * (1 - 2 / (complete + 3)) * (1 - missing)
        df = 1 / (missing**2 / (m - 1) + np.where(np.isinf(complete), 0.0, 1 / observed))
    behind = np.median([part.rows_behind for part in parts], axis=0)
    return Estimates(
        parts[0].names, values.mean(axis=0), cov, df, behind, None, 0, m, between
    )


def _pooled_facts(facts: list[WeightingFacts]) -> WeightingFacts:
    sizes = {arm: float(np.mean([f.sizes[arm] for f in facts])) for arm in facts[0].sizes}
    return replace(
        facts[0],
        label="; ".join(dict.fromkeys(fact.label for fact in facts)),
        sizes=sizes,
        imbalance=float(np.max([fact.imbalance for fact in facts])),
    )
