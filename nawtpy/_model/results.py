"""The results of a fit: weights, effects, diagnostics and the summary."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib.summary import Summary

from .._arguments import choice, powers, significance
from .._core import arms as weighting
from .._core.arrays import Array
from .._core.effects import ESTIMATORS, SCALES, Outcome, Unidentified
from .._core.problem import Fit, Spec
from .._core.resampling import Resampler
from .._core.scores import fit_scores
from .._errors import InputError, NoSolutionError, counted, listing, warn_all
from .._formula.factors import Factor
from .._formula.formula import caller_names
from .._formula.user_objects import warn_if_carries_rows
from .._inference.bootstrap import BootstrapResults, Plan, bootstrap_statistic
from .._inference.covariance import Covariance, Inference, cluster_notes, infer
from .._report import diagnostics as _diagnostics
from .._report import plots as _plots
from .._report.effect import Effect
from .._report.summary import summarize
from .._saved import Saved
from .coefficients import CoefficientResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class JTest(NamedTuple):
    """Hansen's test of GMM's surplus conditions; Series by score model for the ATE."""

    statistic: Any
    df: Any
    pvalue: Any


class NAWTResults(Saved, CoefficientResults):
    """Results of `NAWT.fit`.

    Per-row outputs are pandas objects with the data's index, for the rows used,
    in the data's order. Where the ATE's two score models each have a value, they
    are labelled ``control`` and ``treated``.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The score model's coefficients.
    converged : bool
        True only at a verified optimum.
    nobs : int
        The number of rows used.
    """

    # Scores and weights

    @property
    def estimand(self) -> str:
        """The estimand's name."""
        return self._record.spec.estimand

    @property
    def alpha(self) -> float | None:
        """The power used; None with ``method="cb"`` or the user's own `omega`."""
        return self._record.alpha

    def _per_model(self, values: Sequence[Any]) -> Any:
        names = self.model._estimand.model_names
        return pd.Series(values, names) if names else values[0]

    def _per_row(self, values: Array, name: str, index: pd.Index | None = None) -> Any:
        index = self.model._rows().index if index is None else index
        if values.ndim == 2 and len(values) > 1:
            return pd.DataFrame(values.T, index, list(self.model._estimand.model_names))
        return pd.Series(values.ravel(), index, name=name)

    @property
    def scratio(self) -> Any:
        """The power weighting's share under ``method="both"``; otherwise None."""
        shares = [model.scratio for model in self._record.models]
        return None if shares[0] is None else self._per_model(shares)

    @property
    def j_test(self) -> JTest | None:
        """The over-identification test under GMM; otherwise None."""
        tests = self._record.j_tests()
        return JTest(*map(self._per_model, zip(*tests, strict=True))) if tests else None

    @property
    def effective_n(self) -> pd.Series:
        """(sum w)^2 / sum w^2 of the ``score`` model's weights and of each arm's."""
        return pd.Series(self._record.effective_sizes(), name="effective_n")

    @property
    def ps(self) -> Any:
        """The fitted propensity scores."""
        return self._per_row(special.expit(self._fit.log_odds()), "ps")

    @property
    def omega(self) -> Any:
        """The weighting function at the fitted scores."""
        return self._per_row(weighting.score_weights(self._fit), "omega")

    @property
    def weights(self) -> pd.Series:
        """The final weights, sampling weights included; they sum to 1 in each arm."""
        return self._per_row(
            weighting.normalise(weighting.arm_weights(self._fit)), "weights"
        )

    @cached_property
    def _naive(self) -> Fit:
        try:
            return fit_scores(self._fit.problem, self._record.spec.standard())
        except NoSolutionError:
            raise NoSolutionError(
                "Plain logistic regression has no solution on these data."
            ) from None

    @property
    def naive_weights(self) -> pd.Series:
        """The same as `weights`, from plain logistic regression."""
        return self._per_row(
            weighting.normalise(weighting.arm_weights(self._naive)), "naive_weights"
        )

    def predict(self, new_data: Any = None, *, exog: Any = None) -> Any:
        """Return the scores of new rows; NaN where a covariate is missing.

        Parameters
        ----------
        new_data : DataFrame or dict, optional
            The formula's variables, or for a model made from arrays, the columns
            of `exog`. By default, the rows of the fit.
        exog : optional
            statsmodels' name for `new_data`.
        """
        if new_data is not None and exog is not None:
            raise InputError("exog is another name for new_data. Give only one.")
        new_data = exog if new_data is None else new_data
        if new_data is None:
            return self.ps
        x, rows, index = self.model._about.read_new(new_data)
        scores = np.full((len(self._record.models), len(index)), np.nan)
        scores[:, rows] = self._record.scores(x)
        return self._per_row(scores, "ps", index)

    # Effects

    def effect(
        self,
        outcome: Any = None,
        *,
        estimator: str = "hajek",
        covariates: str | None = None,
        scale: str = "difference",
    ) -> Effect:
        """Estimate the effect on an outcome, under the fit's covariance type.

        Parameters
        ----------
        outcome : str or array_like, optional
            A column name or one value per row; by default the model's outcome.
            Another outcome needs no refit.
        estimator : {"hajek", "ht", "aipw", "wls"}, default "hajek"
            Weighted means, Horvitz-Thompson, doubly robust, or weighted least
            squares.
        covariates : str, optional
            Right-side formula of the linear outcome model that "aipw" and "wls"
            fit within each arm; by default the score model's.
        scale : {"difference", "ratio", "odds_ratio"}, default "difference"
        """
        estimator, scale = (
            choice(estimator, "estimator", ESTIMATORS),
            choice(scale, "scale", SCALES),
        )
        about, record = self.model._about, self._record
        if covariates is not None and not ESTIMATORS[estimator].regression:
            raise InputError(
                f"covariates do not apply to estimator={estimator!r}. Use 'aipw' or 'wls'."
            )
        if scale != "difference" and not self.model._estimand.is_contrast:
            raise InputError(
                f"scale={scale!r} compares two means, and the {self.estimand} is just one."
            )
        own = outcome is None or self._names_own_outcome(outcome)
        if (
            own
            and about.outcome is not None
            and (estimator, scale) == ("hajek", "difference")
        ):
            return self._effect(record.inference, about.outcome, record.covariance)

        y, label, columns = self._outcome(outcome)
        if scale == "odds_ratio" and not ((y >= 0) & (y <= 1)).all():
            raise InputError(
                f"scale='odds_ratio' needs an outcome between 0 and 1, but {label!r} runs "
                f"from {y.min():g} to {y.max():g}. Use scale='ratio' or 'difference'."
            )
        x, names = None, about.layout.names
        if covariates is not None:
            x, names = self.model._rows().regressors(covariates, caller_names(), columns)
        try:
            inference = self._infer(
                self._fit, record.spec, Outcome(y, estimator, scale, x), record.covariance
            )
        except Unidentified as error:
            raise NoSolutionError(
                f"The outcome regression cannot be fitted: among the {error.arm} rows, "
                f"{listing([names[j] for j in error.columns])} is constant or "
                "collinear, but not in the target population. Leave it out of covariates=."
            ) from None
        warn_all(inference.failure_notes)
        return self._effect(inference, label, record.covariance, estimator, scale)

    def _names_own_outcome(self, name: Any) -> bool:
        """A Series given as the outcome may bear the name of a column it differs from."""
        if not isinstance(name, str) or name != self.model._about.outcome:
            return False
        sample = self.model._sample
        return sample is None or sample.request.outcome == Factor.column(name)

    def _outcome(self, outcome: Any) -> tuple[Array, str, set[str]]:
        sample, label = self.model._rows(), self.model._about.outcome
        if outcome is not None:
            return sample.outcome(outcome, self.model._estimand)
        if sample.y is None or label is None:
            raise InputError(
                "The model has no outcome. Name one, as in effect('y'), or give "
                "from_formula an outcome=."
            )
        return sample.y, label, {label}

    def _infer(
        self, fit: Fit, spec: Spec, outcome: Outcome, covariance: Covariance
    ) -> Inference:
        return infer(fit, covariance, outcome, spec, self.model._rows().y)

    def _effect(
        self,
        inference: Inference,
        label: str,
        covariance: Covariance,
        estimator: str = "hajek",
        scale: str = "difference",
    ) -> Effect:
        about, names = self.model._about, list(self.model.exog_names)
        rows = about.nobs, sum(about.dropped_rows.values())
        return Effect(
            self.estimand, label, estimator, scale, covariance.kind, inference, names, rows
        )

    def bootstrap(
        self,
        nrep: int = 2000,
        *,
        seed: Any = None,
        statistic: Callable[[pd.DataFrame, pd.Series], Any] | None = None,
        groups: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Resample the rows, and redo the score model and any choice in it each time.

        Parameters
        ----------
        nrep : int, default 2000
        seed : int or Generator, optional
            One seed gives the same replicates for any `n_jobs`.
        statistic : callable, optional
            ``statistic(data, weights)`` gets a resample of the rows used and its
            final weights, both indexed from 0, and returns one or more numbers.
            By default the statistic is the effect.
        groups : str or array_like, optional
            Clusters to resample in place of rows; by default those of the fit.
        n_jobs : int, default 1
            Workers for joblib; -1 uses every core.
        progress : bool, optional
            By default a long run shows a bar on a terminal or in a notebook.

        Raises
        ------
        NoSolutionError
            If more than a quarter of the replicates have no solution.
        """
        plan, sample, fit = (
            Plan.read(nrep, seed, n_jobs, progress),
            self.model._rows(),
            self._fit,
        )
        codes = self._record.covariance.groups if groups is None else self._clusters(groups)
        if statistic is not None:
            resampler = Resampler(fit, self._record.spec, sample.y, codes)
            data = sample.source.frame.iloc[sample.rows]
            return bootstrap_statistic(resampler, plan, statistic, data)
        covariance, y = Covariance("bootstrap", codes, plan=plan), self._outcome(None)[0]
        found = self._infer(fit, self._record.spec, Outcome(y), covariance)
        warn_all(found.failure_notes)
        assert found.replicates is not None
        estimate, replicates = float(found.estimates[-1]), found.replicates[:, -1]
        return BootstrapResults(estimate, replicates, found.n_failed, plan.seed)

    def _clusters(self, groups: Any) -> Array:
        sample = self.model._rows()
        codes = sample.groups(groups)
        if (codes < 0).any():
            raise InputError(
                f"groups is missing on {counted(int((codes < 0).sum()), 'row')} of "
                "the fit. Pass it to fit(cov_type='bootstrap', "
                "cov_kwds={'groups': ...}), which drops those rows first."
            )
        warn_all(cluster_notes(codes, sample.t))
        return codes

    # Diagnostics

    def balance(
        self,
        addcov: str | Sequence[str] | None = None,
        *,
        denominator: str = "target",
        binary: str = "raw",
    ) -> pd.DataFrame:
        """Compare the arms' covariates before and after weighting.

        Differences are treated minus control; for the AO, everyone minus observed.
        Sampling weights count in both.

        Parameters
        ----------
        addcov : str or list of str, optional
            Covariates to show besides the model's: a right-side formula, or a
            list of terms.
        denominator : {"target", "treated", "control", "pooled", "all", "none"}
            Whose standard deviation (n - 1, before weighting) divides a
            difference. "pooled" is the root of the two arms' mean variance.
        binary : {"raw", "standardize"}, default "raw"
            Whether a two-valued covariate shows a difference in proportions, or
            is divided like the others.

        Returns
        -------
        DataFrame
            A row per covariate: its `type`; the mean difference (`diff_`), variance
            ratio (`var_ratio_`), Kolmogorov-Smirnov distance (`ks_`) and means
            (`mean_`), each `unadjusted` and `adjusted`; the `denominator`; and
            `scaled_by`, which says what the denominator is.
        """
        denominator = choice(denominator, "denominator", _diagnostics.DENOMINATORS)
        binary, sample = choice(binary, "binary", _diagnostics.BINARY), self.model._rows()
        x, names = list(sample.x), self.model._about.layout.names
        if addcov is not None:
            more, more_names = sample.added_covariates(addcov, caller_names())
            x, names = [*x, *more], [*names, *more_names]
        return _diagnostics.balance_table(self._fit, x, names, denominator, binary)

    def compare(
        self, alphas: Sequence[float] | None = None, outcome: Any = None
    ) -> pd.DataFrame:
        """Refit at several values of alpha.

        Parameters
        ----------
        alphas : sequence of float, optional
            By default 0, 1, 2, 3, 4 and the alpha used.
        outcome : str or array_like, optional
            By default the model's. Without any, the estimates are NaN.

        Returns
        -------
        DataFrame
            A row per alpha: the Hajek `estimate` with its `se` and 95% limits,
            the smallest `effective_n` of a reweighted arm, that of the score
            model, the largest absolute adjusted difference in `balance()`, and a
            `note` that says why a row has no solution. After a bootstrap fit the
            standard errors here are the sandwich's. The method is the fit's own,
            except that "cb" and a user's `omega`, which have no alpha, give way
            to the power weighting.
        """
        if not self.model._estimand.navigated:
            raise InputError(
                f"The {self.estimand} always uses alpha=0, so there is nothing to compare."
            )
        default = sorted({0.0, 1.0, 2.0, 3.0, 4.0, self.alpha or 0.0})
        grid = default if alphas is None else powers(alphas, "alphas")
        covariance = self._record.covariance
        if covariance.plan is not None:
            kind = "HC0" if covariance.groups is None else "cluster"
            covariance = replace(covariance, kind=kind, plan=None)
        if outcome is None and self.model._about.outcome is None:
            return _diagnostics.comparison_table(self._fit, grid, None)
        y, label, _ = self._outcome(outcome)

        def effect_of(fit: Fit) -> Effect:
            return self._effect(
                self._infer(fit, fit.spec, Outcome(y), covariance), label, covariance
            )

        table = _diagnostics.comparison_table(self._fit, grid, effect_of)
        table.attrs["note"] = (
            f"{self.estimand} on {label}, with {covariance.kind} standard errors."
        )
        return table

    def plot_balance(
        self,
        addcov: str | Sequence[str] | None = None,
        *,
        denominator: str = "target",
        binary: str = "raw",
        absolute: bool = True,
        threshold: float | None = 0.1,
        sort: bool = True,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw a Love plot of `balance`, with a guide line at `threshold`."""
        table = self.balance(addcov, denominator=denominator, binary=binary)
        return _plots.love(table, absolute, threshold, sort, ax)

    def plot_weights(self, *, ax: Axes | None = None) -> Figure:
        """Draw the weights against those from plain logistic regression."""
        return _plots.weights(self._fit, self._naive, ax)

    def plot_omega(self, *, relative: bool = True, ax: Axes | None = None) -> Figure:
        """Draw omega, if `relative` over its mean, against the score and its density."""
        return _plots.omega(self._fit, relative, ax)

    def plot_overlap(self, *, ax: Axes | None = None) -> Figure:
        """Draw each arm's distribution of the score before and after weighting."""
        return _plots.overlap(self._fit, ax)

    def plot_alpha(
        self,
        alphas: Sequence[float] | None = None,
        outcome: Any = None,
        *,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the estimates and 95% intervals of `compare`."""
        label = f"{self.estimand} on {self._outcome(outcome)[1]}"
        return _plots.alphas(self.compare(alphas, outcome), label, self.alpha, ax)

    # The summary, and saving

    @cached_property
    def _standard(self) -> Effect | str | None:
        """Standard IPW's effect, the reason it has none, or None if it is not wanted."""
        spec, label = self._record.spec, self.model._about.outcome
        if label is None or self._fit.spec.is_standard:
            return None
        covariance, outcome = self._record.covariance, Outcome(self._outcome(None)[0])
        try:
            inference = self._infer(self._naive, spec.standard(), outcome, covariance)
        except NoSolutionError as error:
            return str(error)
        return self._effect(inference, label, covariance)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Return the summary, with `as_text`, `as_latex`, `as_html` and `as_csv`.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the treatment, the coefficients and the table.
        alpha : float, default 0.05
            The significance level of the intervals.
        """
        alpha, about = significance(alpha), self.model._about
        names = self.model.exog_names if xname is None else list(xname)
        if len(names) != self.model.nparams:
            raise InputError(
                f"xname must have {self.model.nparams} names, one per coefficient."
            )
        effect = None if about.outcome is None else self.effect()
        title = "Navigated Weighting Results" if title is None else title
        return summarize(
            self._record,
            about,
            effect,
            self._standard,
            names,
            yname or about.treatment,
            title,
            alpha,
        )

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results to a path or an open file; `load` reads them back.

        Parameters
        ----------
        fname : str, path or file
        remove_data : bool, default False
            Whether to call `remove_data` first.
        """
        if remove_data:
            self.remove_data()
        try:  # before the file is opened, so that a failure cannot empty it
            content = pickle.dumps(self, protocol=4)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"A column of the data cannot be saved ({error}). Drop it before the fit, "
                "or use save(..., remove_data=True)."
            ) from error
        if hasattr(fname, "write"):
            fname.write(content)
        else:
            Path(fname).write_bytes(content)

    def remove_data(self) -> None:
        """Forget the rows, as before saving results that must not carry the data.

        The summary, the coefficients and their tests, `effect()` for the model's
        own outcome, and `predict` for new rows go on working.
        """
        for factor in self.model._about.layout.factors:
            warn_if_carries_rows(factor.objects, self.nobs)
        standard, llf, model = self._standard, self.llf, self.model._without_data()
        record = replace(
            self._record, covariance=replace(self._record.covariance, groups=None)
        )
        self.__dict__.clear()
        CoefficientResults.__init__(self, model, record, None)
        self._standard, self._cache["llf"] = standard, llf
