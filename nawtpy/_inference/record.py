"""What a fit found, in a form that holds none of the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._errors import DataRemoved
from .._features.learnt import LearntColumns
from .._fitting.search import restore
from .._fitting.stages import KnownCell, fit_stages
from .._linalg.arrays import Array
from .._linalg.matrix import Matrix
from .._propensity.estimands import Estimand
from .._propensity.fit import PropensityEstimate
from .._propensity.spec import Spec
from .._propensity.study import Study
from .._weights.product import Weights
from .covariance_choice import CovarianceChoice
from .estimates import Estimates


@dataclass(frozen=True)
class Record:
    #: As the user gave it; `alpha` is the one used.
    spec: Spec
    alpha: float | None
    #: Alphas passed over for want of a solution.
    skipped: tuple[float, ...]
    models: tuple[PropensityEstimate, ...]
    #: Effective sizes of the score models, then of the arms, then of the sample.
    sizes: Array
    covariance: CovarianceChoice
    #: Of the coefficients and, if the model has an outcome, of its Hajek effect.
    #: With stages, a sandwich waits until it is asked for; see `Analysis.estimates`.
    estimates: Estimates | None
    #: The cautions that `fit` gave.
    notes: tuple[str, ...]
    #: The one used.
    penalty: float = 0.0
    #: Each column's standardised difference before and after weighting, (2, k).
    imbalances: Array | None = None
    #: After truncation, each arm's largest weight.
    caps: tuple[float, ...] | None = None
    #: Further functions that are balanced. They hold rows, and go when the rows do.
    basis: LearntColumns | None = None
    #: With stages, what was found for each cell, whose models are `models` too.
    #: `imbalances` then runs over every stage's columns.
    cells: tuple[KnownCell, ...] = ()
    #: For each model: its stage and any history, its own label, and its columns' names.
    titles: tuple[tuple[str, str, tuple[str, ...]], ...] = ()

    @property
    def converged(self) -> bool:
        return all(model.converged for model in self.models)

    @property
    def kept(self) -> list[Array]:
        """The columns that have a finite coefficient, in each model."""
        return [model.kept for model in self.models]

    def fit_on(self, study: Study) -> Weights:
        """Put the models together with the rows that they were fitted to."""
        if study.stages:
            weighting = fit_stages(study, self.settled, known=self.cells)
            return replace(weighting, caps=self.caps)
        spec = replace(self.settled, penalty=self.penalty)
        return Weights.of(
            restore(study.prepared(spec, self.basis), spec, self.models), self.caps
        )

    @property
    def settled(self) -> Spec:
        """The options, with the alpha and the penalty that any rule chose."""
        penalty = None if self.spec.penalty is None else self.penalty
        return replace(self.spec, alpha=self.alpha, penalty=penalty)

    def offsets(self, x: Matrix) -> Array:
        """Return what the further functions add to each model's linear predictor."""
        if not self.spec.traits.learns_features:
            return np.zeros((len(self.models), 1))
        if self.basis is None:
            raise DataRemoved(
                f"Under method={self.spec.method!r} a score compares a row with some rows "
                "of the data, which remove_data() took out. To predict, save the results "
                "with their data."
            )
        return self.basis.offsets(x, np.array([model.coefs for model in self.models]))

    def effective_sizes(self, estimand: Estimand) -> dict[str, float]:
        model_names = [f"score_{name}" for name in estimand.model_names] or ["score"]
        names = [
            *(model_names if estimand.pairs else ()),
            *(arm.name for arm in estimand.arms),
        ]
        return dict(zip(names, self.sizes[:-1].tolist(), strict=True))

    def j_tests(self) -> list[tuple[float, int, float]]:
        """Return each GMM model's statistic, degrees of freedom and p-value.

        The chi-square reference needs independent rows, so clusters leave no p-value.
        """
        tests = []
        for model in self.models:
            statistic = model.j_statistic
            df = model.j_df
            if statistic is not None and df is not None:
                valid = df > 0 and not self.covariance.has_design
                pvalue = float(special.chdtrc(df, statistic)) if valid else np.nan
                tests.append((statistic, df, pvalue))
        return tests
