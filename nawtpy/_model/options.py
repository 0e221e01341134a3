"""The model's keyword options, checked singly and against one another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

from .._arguments import choice, flag, power, powers, refuse_unknown
from .._core.estimands import ESTIMANDS
from .._core.links import LINKS
from .._core.problem import Spec
from .._core.scores import METHODS
from .._core.selection import RULES
from .._errors import InputError, warn
from .._sample.request import DataOptions

_SPEC = [field.name for field in fields(Spec)]
_DATA = [field.name for field in fields(DataOptions)]
_ALIASES = {
    "weights": "Did you mean 'sample_weights'?",
    "s_weights": "Did you mean 'sample_weights'?",
    "freq_weights": "Did you mean 'sample_weights'? Those are probability weights.",
    "var_weights": "Did you mean 'sample_weights'? Those are probability weights.",
    "y": "Did you mean 'outcome'?",
    "cov_type": "It is an argument of fit().",
    "groups": "Write fit(cov_type='cluster', cov_kwds={'groups': ...}).",
    "boot": "Write fit(cov_type='bootstrap').",
    "estimator": "It is an argument of effect().",
    "covariates": "It is an argument of effect().",
}


def _estimand(value: Any, argument: str) -> str:
    return choice(value, argument, (*ESTIMANDS, "MO")).replace("MO", "AO")


def _alpha(value: Any, argument: str) -> float | str:
    if isinstance(value, str):
        return choice(value, f"{argument}, if not a number,", RULES)
    return power(value, argument)


def _omega(value: Any, argument: str) -> Any:
    if not callable(value):
        raise InputError(
            "omega must be a function of the score, as in omega=lambda p: p**2."
        )
    return value


#: How each field of `Spec` is read from the option of its name.
_READERS: dict[str, Callable[[Any, str], Any]] = {
    "estimand": _estimand,
    "method": partial(choice, options=METHODS),
    "alpha": _alpha,
    "alpha_grid": powers,
    "omega": _omega,
    "link": partial(choice, options=LINKS),
    "twostep": flag,
}


def read_options(options: dict[str, Any]) -> tuple[Spec, DataOptions]:
    refuse_unknown(options, _SPEC + _DATA, "NAWT", _ALIASES)
    given = {name: value for name, value in options.items() if value is not None}
    data = DataOptions(**{name: given[name] for name in _DATA if name in given})
    data = replace(data, missing=choice(data.missing, "missing", ("drop", "raise", "none")))
    spec = Spec(
        **{name: _READERS[name](given[name], name) for name in _SPEC if name in given}
    )
    if spec.method == "both" and not spec.twostep:
        spec = replace(spec, method="gmm")  # nawtilus's name for continuously updating GMM
    _check_together(spec, given)
    if not ESTIMANDS[spec.estimand].navigated:
        if "alpha" in given and spec.alpha != 0:
            warn(
                f"The {spec.estimand} always uses alpha=0, so "
                f"alpha={given['alpha']!r} is not used."
            )
        return replace(spec, alpha=0.0), data
    if spec.method == "cb" or spec.omega is not None:
        return replace(spec, alpha=None), data
    return spec, data


def _check_together(spec: Spec, given: dict[str, Any]) -> None:
    method, has_omega = f"method={spec.method!r}", spec.omega is not None
    conflicts = (
        (has_omega and "alpha" in given, "omega takes the place of alpha. Give only one."),
        (
            has_omega and not ESTIMANDS[spec.estimand].navigated,
            f"omega does not apply to the {spec.estimand}, which uses logistic scores.",
        ),
        (
            spec.method == "cb" and (has_omega or "alpha" in given),
            f"{'omega' if has_omega else 'alpha'} does not apply to {method}, which has "
            "its own weighting function. Leave it out, or use method='both' for a mixture.",
        ),
        (
            "alpha_grid" in given and not isinstance(spec.alpha, str),
            "alpha_grid applies only with alpha='adaptive' or alpha='entropy'.",
        ),
        (
            spec.alpha == "adaptive" and "outcome" not in given,
            "alpha='adaptive' minimises the effect's variance, so it needs outcome=. "
            "To choose without an outcome, use alpha='entropy'.",
        ),
        (
            "balance" in given and spec.method != "gmm",
            f"balance does not apply to {method}. Use method='gmm', or add the terms "
            "to the formula.",
        ),
        (
            not spec.twostep and spec.method != "gmm",
            f"twostep=False does not apply to {method}. Use method='gmm'.",
        ),
        (
            spec.link != "logit" and spec.method != "score",
            f"link={spec.link!r} does not apply to {method}. Use method='score'.",
        ),
    )
    for clash, message in conflicts:
        if clash:
            raise InputError(message)
