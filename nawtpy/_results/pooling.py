"""One result from those of multiply imputed data sets."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NoReturn, TypeVar

import numpy as np

from .._errors import InputError, listing, warn_all
from .._inference.estimates import Estimates
from .._sample.scope import Scope
from .effect import Effect, WeightingFacts
from .effects import Effects
from .regression import RegressionResults

_Result = TypeVar("_Result", Effect, Effects, RegressionResults)


def pool(effects: Iterable[_Result]) -> _Result:
    r"""Combine the results from multiply imputed data sets by Rubin's rules.

    The estimate is the mean of the m estimates. Its variance is
    :math:`\bar U + (1 + 1/m) B`, with :math:`\bar U` their mean variance and B the
    variance among them. The t interval has Barnard and Rubin's degrees of freedom,
    from the effects' own mean `df`. Ratios are combined on the log scale, but with `per`
    the two effects are combined and then divided. Joint tests are Li, Raghunathan and
    Rubin's. Results for other treatments, targets, subsets or times are refused.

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
                **effect._effect_label.facts,
            }
            | {"trim": "none" if effect._weighting is None else effect._weighting.trim}
            for effect in given
        ],
        any(effect._imputations for effect in given),
    )
    facts = [effect._weighting for effect in given if effect._weighting is not None]
    _check_alike([{"population": own.population} for own in facts if own.population])
    _check_scopes([own.scope for own in facts])
    _check_alike(
        [{"time": each._effect_label.time} for each in given if each._effect_label.time]
    )
    first = given[0]
    # An imputation may lack a rare category, and then only the effects compare.
    shared = all(effect._coefficients == first._coefficients for effect in given)
    kinds = ["coefficient", "mean", "numerator", "denominator", "effect"][not shared :]
    used, dropped = np.mean([effect._rows for effect in given], axis=0).round().astype(int)
    pooled = replace(
        first,
        _estimates=_rubin([each.pick(*kinds) for each in _linearised(given)]),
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
    by_key = [[each[key] for each in given] for key in given[0]]
    effects = [_of_effects(alike) for alike in by_key]
    joint = [each._estimates for each in given]
    if effects[0]._effect_label.per is not None:
        by_imputation = zip(*map(_linearised, by_key), strict=True)
        joint = [*map(_joint_ratios, joint, by_imputation)]
    return replace(
        given[0],
        _effects=effects,
        _estimates=_rubin(joint),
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
    _check_scopes([each._scope for each in given])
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
            _refuse(f"{name}: {listing(found)}")
    if is_pooled:
        raise InputError("An effect is pooled already. Pool all the imputations at once.")


def _check_scopes(scopes: list[Scope | None]) -> None:
    """A result that an earlier release saved has none."""
    known = [scope for scope in scopes if scope is not None]
    for other in known[1:]:
        for difference in known[0].differences(other):
            _refuse(difference)


def _refuse(difference: str) -> NoReturn:
    raise InputError(
        "pool combines one analysis of several imputed data sets, but these effects "
        f"differ in {difference}. Estimate them all in the same way, or show them side by "
        "side with effect_table."
    )


def _linearised(given: list[Effect]) -> list[Estimates]:
    """Return each imputation's estimates, with any ratio a / b made linear in a and b.

    With A and B the means of a and b, and r = A / B, it becomes r + (a - r b) / B. Rubin's
    rules then give r, and the delta method's variance. The mean of the ratios themselves
    could have any size or sign, since one b may be near zero.
    """
    if given[0]._effect_label.per is None:
        return [effect._estimates for effect in given]
    terms = np.array([effect._terms.values for effect in given])
    top, bottom = terms.mean(axis=0)
    if abs(bottom) <= 1e-12 * np.abs(terms[:, 1]).max():
        raise InputError(
            f"The pooled effect on {given[0]._effect_label.per!r} is zero, so nothing "
            "can be divided by it. Pool the effects without per=."
        )
    ratio = top / bottom
    found = []
    for effect in given:
        own = effect._estimates
        (at,) = own.positions("effect")
        chain = np.eye(len(own.values))
        chain[at, at] = 0.0
        chain[at, own.positions("numerator")] = 1 / bottom
        chain[at, own.positions("denominator")] = -ratio / bottom
        values = chain @ own.values
        values[at] += ratio
        found.append(replace(own, values=values, cov=chain @ own.cov @ chain.T))
    return found


def _joint_ratios(joint: Estimates, linear: Iterable[Estimates]) -> Estimates:
    """Give one imputation's ratios their linearised values and errors.

    They keep their correlations, as the covariances between their terms are not stored.
    """
    ratios = [each.pick("effect") for each in linear]
    errors = np.concatenate([each.se for each in ratios])
    factors = np.divide(errors, joint.se, out=np.zeros(len(errors)), where=joint.se > 0)
    cov = joint.cov * np.outer(factors, factors)
    np.fill_diagonal(cov, errors**2)
    return replace(joint, values=np.concatenate([each.values for each in ratios]), cov=cov)


def _rubin(parts: list[Estimates]) -> Estimates:
    m = len(parts)
    values = np.array([part.values for part in parts])
    between = (1 + 1 / m) * np.atleast_2d(np.cov(values - values[0], rowvar=False))
    cov = np.mean([part.cov for part in parts], axis=0) + between
    complete = np.mean([part.df for part in parts], axis=0)
    with np.errstate(all="ignore"):
        missing = np.nan_to_num(np.diag(between) / np.diag(cov))
        observed = complete * (1 - 2 / (complete + 3)) * (1 - missing)
        df = 1 / (missing**2 / (m - 1) + np.where(np.isinf(complete), 0.0, 1 / observed))
    behind = np.median([part.satterthwaite_df for part in parts], axis=0)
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
