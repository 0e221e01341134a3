"""Rubin's rules for each kind of result, and the checks that they answer one question."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from .._effects.survival_curves import Curves
from .._errors import InputError, listing, warn_all
from .._inference.bands import Band
from .._inference.estimates import Estimates
from .._linalg.arrays import Array
from .._sample.scope import Scope
from .effect import Effect, WeightingFacts
from .effects import Effects
from .regression import RegressionResults


def pool_effects(given: list[Effect]) -> Effect:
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
        _bands=None,
    )
    warn_all(pooled._weakness())
    return pooled


def pool_families(given: list[Effects]) -> Effects:
    _check_alike([{"keys": (each._axes, *each._keys)} for each in given])
    cautions = dict.fromkeys(note for each in given for note in each._cautions)
    by_key = [[each[key] for each in given] for key in given[0]]
    effects = [pool_effects(alike) for alike in by_key]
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


def pool_regressions(given: list[RegressionResults]) -> RegressionResults:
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
    df = _barnard_rubin(np.diag(between), np.diag(cov), complete, m)
    behind = np.median([part.satterthwaite_df for part in parts], axis=0)
    return Estimates(
        parts[0].names, values.mean(axis=0), cov, df, behind, None, 0, m, between
    )


def _barnard_rubin(between: Array, total: Array, complete: Array, m: int) -> Array:
    """Return the degrees of freedom, given those of complete data and m imputations."""
    with np.errstate(all="ignore"):
        missing = np.nan_to_num(between / total)
        observed = complete * (1 - 2 / (complete + 3)) * (1 - missing)
        return 1 / (missing**2 / (m - 1) + np.where(np.isinf(complete), 0.0, 1 / observed))


def pool_curves(given: Sequence[Curves]) -> Curves:
    """Pool each arm's curve at every time of any imputation, as far as all are known.

    The counts are the imputations' means, rounded.
    """
    m = len(given)
    bands = []
    counts = []
    for arm in range(len(given[0].bands)):
        each = [curves.bands[arm] for curves in given]
        end = min(band.times[-1] if band.survival[-1] > 0 else np.inf for band in each)
        times = np.unique(np.concatenate([band.times for band in each]))
        times = times[times <= end]
        values = np.empty((2, m, len(times)))
        totals = {name: np.zeros(len(times)) for name in given[0].counts[arm]}
        for i, band in enumerate(each):
            passed = np.searchsorted(band.times, times, "right")
            values[0, i] = np.r_[1.0, band.survival][passed]
            values[1, i] = np.r_[0.0, band.se][passed]
            upcoming = np.searchsorted(band.times, times)
            for name, numbers in given[i].counts[arm].items():
                applies = (passed > upcoming) | (name == "at_risk")
                totals[name] += np.r_[numbers, 0][upcoming] * applies
        between = (1 + 1 / m) * values[0].var(axis=0, ddof=1)
        variance = np.square(values[1]).mean(axis=0) + between
        complete = np.mean([band.df for band in each], keepdims=True)
        df = float(np.median(_barnard_rubin(between, variance, complete, m)))
        bands.append(Band(times, values[0].mean(axis=0), np.sqrt(variance), df))
        counts.append({name: np.rint(v / m).astype(int) for name, v in totals.items()})
    return Curves(bands, counts, np.mean([each.correlations for each in given], axis=0))


def _pooled_facts(facts: list[WeightingFacts]) -> WeightingFacts:
    sizes = {arm: float(np.mean([f.sizes[arm] for f in facts])) for arm in facts[0].sizes}
    return replace(
        facts[0],
        label="; ".join(dict.fromkeys(fact.label for fact in facts)),
        sizes=sizes,
        imbalance=float(np.max([fact.imbalance for fact in facts])),
    )
