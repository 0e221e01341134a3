"""What a fit found, in a form that holds none of the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._core.arrays import Array
from .._core.estimands import ESTIMANDS
from .._core.kernel import Basis
from .._core.links import LINKS
from .._core.matrix import Matrix
from .._core.problem import Fit, Problem, ScoreFit, Spec, limits
from .._errors import DataRemoved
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
    #: The one used.
    penalty: float = 0.0
    #: Each column's standardised difference before and after weighting, (2, k).
    imbalances: Array | None = None
    #: As in `Fit`.
    caps: tuple[float, ...] | None = None
    #: The kernel's. It holds rows of the data, and so goes when they do.
    basis: Basis | None = None

    @property
    def converged(self) -> bool:
        return all(model.converged for model in self.models)

    def fit_on(self, problem: Problem) -> Fit:
        """Put the models together with the rows that they were fitted to."""
        spec = replace(self.spec, alpha=self.alpha, penalty=self.penalty)
        problem = problem.prepared(spec, self.basis)
        if len(self.kept) < len(problem.x) or self.directions:
            problem = problem.separated(self.directions)
        return Fit(problem, spec, self.models, self.caps)

    def offsets(self, x: Matrix) -> Array:
        """Return the kernel's part of the linear predictors, one row per model."""
        if self.spec.method != "kernel":
            return np.zeros((len(self.models), 1))
        if self.basis is None:
            raise DataRemoved(
                "Under method='kernel' a score compares a row with some rows of the data, "
                "which remove_data() took out. To predict, save the results with their "
                "data."
            )
        return self.basis.offsets(x, np.array([model.coefs for model in self.models]))

    def scores(self, x: Matrix) -> Array:
        """Return the scores of any rows, one row of the result per model."""
        coefs = np.array([model.coefs[: len(self.kept)] for model in self.models])
        eta = x.select(self.kept).times(coefs) + self.offsets(x)
        limit = limits(self.directions, x)
        return special.expit(LINKS[self.spec.link].log_odds(eta) + limit)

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
