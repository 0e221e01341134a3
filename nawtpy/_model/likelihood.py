"""The statsmodels side of the model: names, the pseudo-likelihood and its derivatives."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import linalg, special
from statsmodels.base.model import GenericLikelihoodModel

from .._core.arrays import Array
from .._core.estimands import ESTIMANDS
from .._core.links import LINKS
from .._core.problem import Fit, Problem, Spec
from .._core.weightings import Weighting
from .._errors import InputError
from .._sample.sample import Description, Sample


class PseudoLikelihood(GenericLikelihoodModel):
    """Base of `NAWT`. With two score models, `params` holds one after the other."""

    #: The fit that settled what the options leave open: alpha, the mixture's
    #: share, the separated rows.
    _settled: Fit | None = None
    endog: Any
    exog: Any

    def _set_up(
        self,
        spec: Spec,
        about: Description,
        sample: Sample | None,
        kept: Array | None = None,
    ) -> None:
        """`kept` picks the columns with a finite coefficient, where some have none."""
        self._spec, self._about, self._sample = spec, about, sample
        self._kept = np.arange(len(about.layout.columns)) if kept is None else kept
        self._estimand = ESTIMANDS[spec.estimand]
        self.estimand, self.method, self.formula = (
            spec.estimand,
            spec.method,
            about.formula or None,
        )

        k = len(self._kept)
        x = np.ones((k, 1)) if sample is None else sample.x
        x = x if len(x) == k else x[self._kept]
        super().__init__(np.ones(1) if sample is None else sample.t, x.T, hasconst=False)
        columns = [about.layout.columns[j] for j in self._kept]
        prefixes = [f"{name}_" for name in self._estimand.model_names] or [""]
        self._terms = [column.term for column in columns] * len(prefixes)
        self.data.xnames = [
            prefix + column.name for prefix in prefixes for column in columns
        ]
        self.data.ynames = about.treatment
        self.nparams = k * len(prefixes)
        self.k_extra = self.nparams - k
        self.k_constant = self.data.k_constant = int(about.has_intercept)
        self.df_model = float(k - self.k_constant)
        self.df_resid = float(about.nobs - self.nparams)
        if sample is None:
            self.endog = self.exog = self.data.endog = self.data.exog = None
            self.data.orig_endog = self.data.orig_exog = None

    def initialize(self) -> None:
        """Do nothing: statsmodels would work out the rank, which is already known."""

    def _rows(self) -> Sample:
        if self._sample is None:
            raise InputError(
                "This needs the data, which remove_data() took out. The summary, the "
                "coefficients, effect() and predict(new_data) still work; for the rest, "
                "fit again."
            )
        return self._sample

    def _problem(self) -> Problem:
        """Return the data, with any separated rows set aside as their columns are."""
        problem = self._rows().problem
        narrowed = len(self._kept) < len(problem.x)
        return self._settled.problem if narrowed and self._settled else problem

    def _settle(self) -> Fit:
        raise NotImplementedError

    def _vector(self, params: Any, argument: str = "params") -> Array:
        """Return coefficients with a row per score model; a Series goes by its names."""
        names = self.exog_names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise InputError(
                f"{argument} must be {len(names)} finite numbers, one for each of {names}."
            )
        return values.reshape(len(self._estimand.models), -1)

    def _models(self, params: Any) -> Iterator[tuple[Weighting, Array, Array]]:
        """Yield each score model's weighting, linear predictor and row weights."""
        spec, problem = self._spec, self._problem()
        if self._settled is None and (spec.method == "both" or isinstance(spec.alpha, str)):
            self._settled = self._settle()
        fit = self._settled
        for model, coefs in enumerate(self._vector(params)):
            weighting = spec.weighting(model) if fit is None else fit.weighting(model)
            yield weighting, self.exog @ coefs, problem.score_weights

    def loglikeobs(self, params: Any) -> Array:
        r"""Return each row's pseudo-log-likelihood, times its sampling weight.

        For the ATT with :math:`\omega = p^\alpha` that is

        .. math:: p^\alpha \left(\frac{t}{\alpha} - \frac{(1 - t)\,p\,
                  {}_2F_1(1, 1 + \alpha; 2 + \alpha; p)}{1 + \alpha}\right),

        and the logistic log-likelihood at :math:`\alpha = 0`. GMM does not
        maximise it: there it is the objective behind the score conditions alone.
        """
        return np.sum(
            [s * w.loglike(eta, self.endog) for w, eta, s in self._models(params)], axis=0
        )

    def nloglikeobs(self, params: Any) -> Array:
        """Return minus `loglikeobs`."""
        return -self.loglikeobs(params)

    def loglike(self, params: Any) -> float:
        """Return the pseudo-log-likelihood: the sum of `loglikeobs`."""
        return float(self.loglikeobs(params).sum())

    def score_obs(self, params: Any) -> Array:
        r"""Return each row's gradient, :math:`s (t - p)\,\omega(p)\,x` for the logit."""
        scores = (
            s * w.derivatives(eta, self.endog)[0] for w, eta, s in self._models(params)
        )
        return np.hstack([self.exog * score[:, None] for score in scores])

    def score(self, params: Any) -> Array:
        """Return the gradient of `loglike`."""
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of `loglike`, which need not be negative definite."""
        curvatures = (
            s * w.derivatives(eta, self.endog)[1] for w, eta, s in self._models(params)
        )
        return linalg.block_diag(*(-(self.exog.T * c) @ self.exog for c in curvatures))

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return the scores for a design matrix; with two score models, a column each."""
        limit = self._problem().limit if exog is None else None
        x = self.exog if exog is None else np.atleast_2d(np.asarray(exog, float))
        log_odds = LINKS[self._spec.link].log_odds(x @ self._vector(params).T)
        scores = special.expit(log_odds if limit is None else log_odds + limit[:, None])
        return scores if scores.shape[1] > 1 else scores[:, 0]

    def information(self, params: Any) -> NoReturn:
        """Does not apply: a pseudo-likelihood has no Fisher information."""
        raise NotImplementedError(
            "A pseudo-likelihood has no Fisher information. Use hessian() for its "
            "curvature, and the results' cov_params() for the sandwich covariance."
        )

    def hessian_factor(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Does not apply: the parameters need not share one linear predictor."""
        raise NotImplementedError(
            "hessian_factor assumes one linear predictor, and NAWT can have two. Use "
            "hessian()."
        )

    def expandparams(self, params: Any) -> NoReturn:
        """Does not apply: NAWT has no fixed parameters."""
        raise NotImplementedError(
            "NAWT has no fixed parameters. Change the formula instead."
        )

    reduceparams = expandparams
