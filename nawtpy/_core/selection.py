"""How a fit comes about: the choice of alpha and penalty, and truncation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .arms import arm_weights, normalise, truncated
from .arrays import Array, chunks
from .comparison import Comparison
from .equations import estimate
from .fit import FittedScores
from .kernel import Basis
from .means import Means
from .problem import Study
from .scores import RanOff, Search, fit_scores
from .spec import Spec
from .ties import first_smallest

#: What penalty="balance" chooses among: half decades, from strong to all but none.
PENALTIES = tuple(10.0 ** (-np.arange(15) / 2))


def _variance(fit: FittedScores, y: Array | None) -> float:
    assert y is not None
    wanted = fit.estimand.against()
    equations = Comparison((Means(y),), contrasts=wanted).equations(fit)
    return float(np.diag(estimate(fit, equations)[1].cov)[-len(wanted) :].sum())


def divergence(fit: FittedScores) -> float:
    """Return the weights' KL divergence from the sampling weights, over the arms."""
    base = np.array([fit.study.s * arm.holds(fit.study.t) for arm in fit.arms])
    return float(special.rel_entr(normalise(arm_weights(fit)), normalise(base)).sum())


def distances(fits: Sequence[FittedScores]) -> list[float]:
    """Return how far each fit leaves its reweighted arms from the target population.

    That is the squared difference in the means of the kernel's basis, plus the sum of
    the squared weights. The fits are of the same rows.
    """
    study = fits[0].study
    basis = study.basis if isinstance(study.basis, Basis) else study.shared.get("kernel")
    if basis is None:
        basis = study.shared["kernel"] = Basis.learn(study.x, study.t, study.s)
    noise, gaps = np.zeros(len(fits)), []
    for i, fit in enumerate(fits):
        scored = fit.on()
        weights = arm_weights(fit, scored)[[arm.is_reweighted for arm in fit.arms]]
        weights /= weights.sum(axis=1, keepdims=True)
        target = scored.full_weight(fit.estimand.target)
        noise[i] = np.square(weights).sum()
        gaps.append(weights - target / target.sum())
    stacked = np.vstack(gaps)
    apart = sum(
        basis.gaps(study.x, rows, stacked[:, rows]) for rows in chunks(len(study), 8)
    )
    if study.estimand.is_published:  # its one row stands for the means, and for no curve
        apart = np.asarray(apart)[:, : len(study.x)]
    return list(noise + np.square(apart).reshape(len(fits), -1).sum(axis=1))


#: What each rule minimises, for each of some fits.
RULES: dict[str, Callable[[Sequence[FittedScores], Array | None], Sequence[float]]] = {
    "adaptive": lambda fits, y: [_variance(fit, y) for fit in fits],
    # As an exponential, a divergence of 0 keeps its ties whatever its rounding error.
    "entropy": lambda fits, y: [np.exp(divergence(fit)) for fit in fits],
    "balance": lambda fits, y: distances(fits),
}


@dataclass(frozen=True)
class Recipe:
    """What a fit is made from, so that the bootstrap can make it again."""

    study: Study
    #: As the user gave it, before any choice from the data.
    spec: Spec
    #: The outcome that the method or the choice of alpha may look at.
    y: Array | None = None

    def take(self, rows: Array, scale: Array | float = 1.0) -> Recipe:
        y = None if self.y is None else self.y[rows]
        return Recipe(self.study.take(rows, scale), self.spec, y)

    def fit(self, search: Search | None = None) -> tuple[FittedScores, tuple[float, ...]]:
        """Return the fit, and the alphas passed over for want of a solution.

        Any trimming is done beforehand: every row here is used.
        """
        spec, study, learn = self.spec, self.study, self.spec.how.learn
        arms = range(len(study.estimand.arms))
        basis = None if learn is None else learn(study.x, study.t, study.s, self.y, arms)
        study = study.prepared(spec, basis)
        if spec.penalty is None:
            spec = replace(spec, penalty=spec.how.penalty / study.size)

        def at(**chosen: float) -> FittedScores:
            own = replace(spec, **chosen) if chosen else spec  # type: ignore[arg-type]
            return fit_at(study, own, search)

        def at_best_penalty(**chosen: float) -> FittedScores:
            if not isinstance(spec.penalty, str):
                return at(**chosen)
            return self._best(spec.penalty, PENALTIES, lambda p: at(**chosen, penalty=p))[0]

        if not isinstance(spec.alpha, str):
            return at_best_penalty(), ()
        return self._best(spec.alpha, spec.alpha_grid, lambda a: at_best_penalty(alpha=a))

    def _best(
        self, rule: str, grid: Sequence[float], fit: Callable[[float], FittedScores]
    ) -> tuple[FittedScores, tuple[float, ...]]:
        fits, failures = [], {}
        for value in grid:
            try:
                fits.append(fit(float(value)))
            except RanOff as failure:
                failures[value] = failure
        if not fits:
            raise failures[min(failures)]
        best = 0 if len(fits) == 1 else int(first_smallest(RULES[rule](fits, self.y)))
        return fits[best], tuple(failures)


def fit_at(study: Study, spec: Spec, search: Search | None = None) -> FittedScores:
    """Fit a specification that leaves no choice."""
    fit = fit_scores(study, spec, search)
    return fit if spec.truncate is None else truncated(fit, spec.truncate)
