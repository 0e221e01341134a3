"""Outcome models from scikit-learn, cross-fitted: no row is predicted from itself."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.matrix import Matrix
from .._core.penalty import Standardiser
from .._errors import InputError, counted
from .bootstrap import Plan
from .parallel import in_parallel, progress

FOLDS = 5


@dataclass(frozen=True)
class Training:
    """The rows that a learner is fitted to and predicts for."""

    x: Matrix
    names: Sequence[str]
    y: Array
    #: What the outcome is called.
    label: str
    #: Each row's group, from 0, and its sampling weight.
    t: Array
    s: Array
    #: The groups that need an outcome model, by name. Every row is predicted by each.
    arms: Mapping[str, int]
    #: Each row's cluster; None where rows are independent.
    clusters: Array | None = None
    #: Each row's subgroup, from 0, or -1 for none.
    subgroups: Array | None = None


def cross_fit(
    learner: Any, rows: Training, seed: int, plan: Plan | None
) -> dict[str, Array]:
    """Return each arm's predicted outcome for every row, by the arm's name."""
    x, y = rows.x, rows.y
    learner = _prepared(learner, y, rows.label, seed)
    s = None if np.ptp(rows.s) == 0 else rows.s / rows.s.mean()
    keyword = None if s is None else _weight_keyword(learner)
    low, high = x.extremes
    varying = np.flatnonzero(low < high)
    features = (x.select(varying) if len(varying) else x).to_array().T
    # Sorted by their values, the rows give one answer whatever order they came in.
    scaling = Standardiser.standard(Matrix(features.T), np.ones(len(y)))
    size = np.square((features - scaling.centre) * scaling.scale).sum(axis=1)
    order = np.lexsort([*features.T, size.round(8), rows.s, y, rows.t])
    folds = _folds(order, rows.t, rows.clusters, seed)

    tasks, places = [], []
    for i, (name, group) in enumerate(rows.arms.items()):
        for fold in np.unique(folds):
            train = order[((rows.t == group) & (folds != fold))[order]]
            if len(train) < 2:
                raise InputError(
                    f"learner is fitted on {FOLDS - 1} of {FOLDS} folds, which leaves "
                    f"{counted(len(train), f'{name} row')}. Leave it out, for a "
                    "linear outcome model."
                )
            weights = {} if s is None else {keyword: s[train]}
            held = np.flatnonzero(folds == fold)
            tasks.append((_predict, learner, features, y[train], train, held, weights))
            places.append((i, held))
    predictions = np.zeros((len(rows.arms), len(y)))
    n_jobs = None if plan is None or plan.n_jobs == 1 else plan.n_jobs
    with progress(
        "Cross-fitting", len(tasks), None if plan is None else plan.progress
    ) as advance:
        for values, place in zip(in_parallel(tasks, n_jobs), places, strict=True):
            predictions[place] = values
            advance()
    if not np.isfinite(predictions).all():
        raise InputError("learner predicted values that are not finite. Try another one.")
    return dict(zip(rows.arms, predictions, strict=True))


def _prepared(learner: Any, y: Array, label: str, seed: int) -> Any:
    """Return a copy of the learner, with any randomness that it left open seeded."""
    try:
        from sklearn.base import clone, is_classifier
    except ImportError as error:
        raise ImportError(
            "learner needs scikit-learn, which is nawtpy's 'learn' extra: pip install "
            "scikit-learn"
        ) from error
    needs = ("fit", "predict", "get_params")
    if isinstance(learner, type) or not all(hasattr(learner, name) for name in needs):
        raise InputError(
            "learner must be a scikit-learn estimator, with its brackets, as in "
            f"learner=HistGradientBoostingRegressor(); not {learner!r}."
        )
    if is_classifier(learner) and not np.isin(y, (0, 1)).all():
        raise InputError(
            f"learner is a classifier, but {label!r} is not 0 or 1. Use a regressor."
        )
    if is_classifier(learner) and not hasattr(learner, "predict_proba"):
        raise InputError(
            "learner is a classifier that gives no probabilities. Use one that has "
            "predict_proba, or a regressor."
        )
    unset = (k for k, v in learner.get_params().items() if v is None)
    seeds = {k: seed % 2**32 for k in unset if k.rpartition("__")[2] == "random_state"}
    return clone(learner).set_params(**seeds)


def _weight_keyword(learner: Any) -> str:
    """Return the argument of `fit` that takes the sampling weights."""
    from sklearn.utils.validation import has_fit_parameter

    if has_fit_parameter(learner, "sample_weight"):
        return "sample_weight"
    if hasattr(learner, "steps"):
        name, last = learner.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    if hasattr(learner, "estimator") and hasattr(learner, "cv"):  # a search passes it on
        return _weight_keyword(learner.estimator)
    raise InputError(
        f"learner must take the sampling weights, and {type(learner).__name__}.fit has "
        "no sample_weight. Use one that has, such as HistGradientBoostingRegressor()."
    )


def _folds(order: Array, t: Array, clusters: Array | None, seed: int) -> Array:
    """Deal out rows, or whole clusters, so that each fold has its share of each arm."""
    place = np.argsort(order)
    units = place if clusters is None else np.unique(clusters, return_inverse=True)[1]
    first = np.unique(units[order], return_index=True)[1]
    luck = np.random.default_rng(seed).permutation(len(first))[first.argsort().argsort()]
    treated_share = np.bincount(units, t) / np.bincount(units)
    return (np.lexsort([luck, treated_share]).argsort() % FOLDS)[units]


def _predict(
    learner: Any, x: Array, y: Array, train: Array, held: Array, weights: dict[Any, Array]
) -> Array:
    from sklearn.base import clone, is_classifier

    if np.ptp(y) == 0:  # a classifier refuses a single class
        return np.full(len(held), y[0])
    fitted = clone(learner).fit(x[train], y, **weights)
    if is_classifier(learner):
        return fitted.predict_proba(x[held])[:, list(fitted.classes_).index(1)]
    return np.ravel(fitted.predict(x[held]))
