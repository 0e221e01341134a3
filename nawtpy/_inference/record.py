"""What a fit found, in a form that holds none of the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._core.arrays import Array
from .._core.estimands import ESTIMANDS
from .._core.links import LINKS
from .._core.matrix import Matrix
from .._core.problem import Fit, Problem, ScoreFit, Spec, limits
from .covariance import Covariance
from .estimates import Estimates


@dataclass(frozen=True)
class Record:
    #: As the user gave it; `alpha` is the one used.
    spec: Spec
    alpha: float | None
    #: Alphas passed over for want of a solution.
    skipped: tuple[float, ...]
    models: tuple[ScoreFit, ...]
    #: Directions of separation, and the columns that have a finite coefficient.
    directions: tuple[Array, ...]
    kept: Array
    #: Effective sizes of the score models, then of the arms, then of the sample.
    sizes: Array
    covariance: Covariance
    #: Of the coefficients and, if the model has an outcome, of its Hajek effect.
    estimates: Estimates
    #: The cautions that `fit` gave.
    notes: tuple[str, ...]

    @property
    def converged(self) -> bool:
        return all(model.converged for model in self.models)

    def fit_on(self, problem: Problem) -> Fit:
        """Put the models together with the rows that they were fitted to."""
        if self.directions:
            problem = problem.separated(self.directions)
        return Fit(problem, replace(self.spec, alpha=self.alpha), self.models)

    def scores(self, x: Matrix) -> Array:
        """Return the scores of any rows, one row of the result per model."""
        eta = x.select(self.kept).times(np.array([model.coefs for model in self.models]))
        return special.expit(
            LINKS[self.spec.link].log_odds(eta) + limits(self.directions, x)
        )

    def effective_sizes(self) -> dict[str, float]:
        estimand = ESTIMANDS[self.spec.estimand]
        scores = [f"score_{name}" for name in estimand.model_names] or ["score"]
        names = [*scores, *(arm.name for arm in estimand.arms)]
        return dict(zip(names, self.sizes[:-1].tolist(), strict=True))

    def j_tests(self) -> list[tuple[float, int, float]]:
        """Return each GMM model's statistic, degrees of freedom and p-value.

        The chi-square reference needs independent rows, so clusters leave no p-value.
        """
        tests = []
        for model in self.models:
            statistic, df = model.j_statistic, model.j_df
            if statistic is not None and df is not None:
                valid = df > 0 and self.covariance.n_clusters is None
                tests.append(
                    (
                        statistic,
                        df,
                        float(special.chdtrc(df, statistic)) if valid else np.nan,
                    )
                )
        return tests
