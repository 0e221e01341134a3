"""The names and arguments of the R package nawtilus, so that scripts port line by line.

Nothing is computed here: each function is a thin layer over `nawtpy.NAWT`.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from ._arguments import flag
from ._errors import InputError
from ._inference.effects import outcome_of
from ._model.model import NAWT
from ._model.results import NAWTResults
from ._pickling import Portable
from ._report import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Fit", "cbcheck", "nawt", "plot", "plot_omega", "summary"]


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Portable):
    """What `nawt` returns. R's ``fit$est`` is ``fit.est`` or ``fit["est"]``.

    Attributes
    ----------
    results : NAWTResults
        The same fit, with everything nawtpy offers.
    clevel : float
        The confidence level of `ci` and of the summary.
    """

    results: NAWTResults
    clevel: float

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name.replace(".", "_"))

    def __repr__(self) -> str:
        return (
            f"{self.results.effect()!r}\n\nCoefficients:\n{self.coefficients.to_string()}"
        )

    def _by_model(self, values: Any) -> Any:
        """Lay out coefficients as R does: a row per score model where there are two."""
        analysis = self.results._analysis
        names = [analysis.about.layout.names[j] for j in analysis.record.kept]
        rows = np.reshape(np.asarray(values), (-1, len(names)))
        return (
            pd.DataFrame(rows, ["ps1", "ps2"], names)
            if len(rows) > 1
            else pd.Series(rows[0], names)
        )

    @property
    def est(self) -> float:
        """The estimate."""
        return self.results.effect().estimate

    @property
    def ci(self) -> tuple[float, float]:
        """Its interval at `clevel`; bootstrap percentiles with ``boot=True``."""
        return self.results.effect().conf_int(1 - self.clevel)

    @property
    def varcov(self) -> pd.DataFrame:
        """The covariance of the coefficients and, last, `est`."""
        cov = self.results.effect().cov
        names = [*cov.index[:-1], "est"]
        return cov.set_axis(names).set_axis(names, axis=1)

    @property
    def coefficients(self) -> Any:
        """The score model's coefficients; for the ATE, rows `ps1` and `ps2`."""
        return self._by_model(self.results.params)

    @property
    def naive_coef(self) -> pd.Series:
        """The coefficients of plain logistic regression."""
        return self._by_model(self.results._analysis.standard.models[0].coefs)

    @property
    def ps(self) -> Any:
        """The scores; for the ATE, columns `ps1` (control model) and `ps2` (treated)."""
        return _numbered(self.results.ps, "ps")

    @property
    def ps1(self) -> pd.Series:
        """The ATE's scores from the control arm's model."""
        return self._of_ate("ps1")

    @property
    def ps2(self) -> pd.Series:
        """The ATE's scores from the treated arm's model."""
        return self._of_ate("ps2")

    def _of_ate(self, name: str) -> pd.Series:
        if self.ps.ndim == 1:
            raise AttributeError(f"Only the ATE has two score models and a {name}. Use ps.")
        return self.ps[name]

    @property
    def omega(self) -> Any:
        """The score weights; for the ATE, columns `omega1` and `omega2`."""
        return _numbered(self.results.omega, "omega")

    @property
    def weights(self) -> pd.Series:
        """The final weights."""
        return self.results.weights

    @property
    def naive_weights(self) -> pd.Series:
        """The final weights under plain logistic regression."""
        return self.results.naive_weights

    @property
    def prior_weights(self) -> pd.Series:
        """The sampling weights; ones if none were given."""
        return self.results._per_row(
            self.results._analysis.fit.problem.s.copy(), "prior_weights"
        )

    @property
    def treat(self) -> pd.Series:
        """The treatment as 0 and 1."""
        return self.results._per_row(
            self.results._analysis.fit.problem.t.astype(int), "treat"
        )

    @property
    def outcome(self) -> pd.Series:
        """The outcome's values; NaN where a missing-outcome model has none."""
        (y, label, _), fit = (
            outcome_of(self.results._analysis, None),
            self.results._analysis.fit,
        )
        return self.results._per_row(
            np.where(fit.estimand.needs_outcome(fit.problem.t), fit.kept(y), np.nan), label
        )

    @property
    def data(self) -> pd.DataFrame:
        """The rows used."""
        sample = self.results._analysis.used
        return sample.source.frame.iloc[sample.rows].copy()

    @property
    def effN_ps(self) -> Any:
        """The score model's effective sample size; two for the ATE."""
        sizes = self.results.effective_n.filter(like="score")
        return sizes.set_axis(["ps1", "ps2"]) if len(sizes) > 1 else float(sizes.iloc[0])

    @property
    def effN_est(self) -> Any:
        """The arms' effective sample sizes, treated first; one for a missing outcome."""
        sizes = self.results.effective_n
        arms = sizes[~sizes.index.str.startswith("score")].iloc[::-1]
        return arms if len(arms) > 1 else float(arms.iloc[0])

    @property
    def effN_original(self) -> float:
        """The effective sample size under the sampling weights alone."""
        return float(self.results._analysis.record.sizes[-1])

    @property
    def names_x(self) -> list[str]:
        """The names of the score model's columns."""
        return list(self.naive_coef.index)

    @property
    def converged(self) -> bool:
        """Whether the optimum was verified."""
        return self.results.converged

    @property
    def scratio(self) -> Any:
        """The power weighting's share under ``method="both"``; otherwise None."""
        return self.results.scratio

    @property
    def alpha(self) -> float | None:
        """The power used; None under ``method="cb"``."""
        return self.results.alpha

    @property
    def estimand(self) -> str:
        """The estimand, with nawtilus's "MO" for the average outcome."""
        return self.results.estimand.replace("AO", "MO")

    @property
    def method(self) -> str:
        """The method, with nawtilus's "both" for GMM."""
        return self.results.model.method.replace("gmm", "both")

    @property
    def formula(self) -> str:
        """The formula."""
        return str(self.results.model.formula)


def _numbered(values: Any, stem: str) -> Any:
    return values.set_axis([f"{stem}1", f"{stem}2"], axis=1) if values.ndim == 2 else values


def nawt(
    formula: str,
    outcome: Any,
    estimand: str = "ATT",
    method: str = "score",
    data: Any = None,
    weights: Any = None,
    alpha: float = 2,
    twostep: bool = True,
    boot: bool = False,
    B: int = 2000,
    clevel: float = 0.95,
    message: bool = True,
    *,
    seed: Any = None,
) -> Fit:
    """Fit navigated weighting with the arguments of nawtilus's ``nawt``.

    Parameters
    ----------
    formula : str
        The R formula, in quotes.
    outcome, weights : str or array_like
        The outcome and the sampling weights: column names or values.
    estimand, method, data, alpha, twostep
        As in `nawtpy.NAWT`.
    boot : bool, default False
        Whether to use `B` bootstrap replicates in place of the sandwich.
    clevel : float, default 0.95
        The confidence level.
    message : bool, default True
        Whether to say on standard error what is being fitted.
    seed : int, optional
        Takes the place of R's ``set.seed`` for the bootstrap.
    """
    if outcome is None:
        raise InputError(
            "nawt needs an outcome. For weights alone, use nawtpy.from_formula."
        )
    if not isinstance(clevel, Real) or not 0 < clevel < 1:
        raise InputError(f"clevel must lie between 0 and 1, as 0.95 does, not {clevel!r}.")
    if not flag(boot, "boot") and (B != 2000 or seed is not None):
        raise InputError("B and seed apply only with boot=True.")
    model = NAWT.from_formula(
        formula,
        data,
        estimand=estimand,
        method=method,
        # R scripts pass the default even where there is no alpha to set.
        alpha=None if alpha == 2 else alpha,
        twostep=twostep,
        outcome=outcome,
        sample_weights=weights,
    )
    if flag(message, "message"):
        print(
            f"Fitting weights for the {model.estimand} by method {method!r}.",
            file=sys.stderr,
        )
    if not boot:
        return Fit(model.fit(), float(clevel))
    keywords = {"nrep": B, "seed": seed, "progress": None if message else False}
    return Fit(model.fit(cov_type="bootstrap", cov_kwds=keywords), float(clevel))


def summary(fit: Fit) -> Summary:
    """Print the summary, as R does, and return it."""
    table = fit.results.summary(alpha=round(1 - fit.clevel, 12))
    print(table)
    return table


def plot(fit: Fit) -> Figure:
    """Draw the weights against those from plain logistic regression."""
    return fit.results.plot_weights()


def plot_omega(fit: Fit, relative: bool = True) -> Figure:
    """Draw the weighting function against the score."""
    return fit.results.plot_omega(relative=relative)


def cbcheck(
    fit: Fit,
    addcov: Any = None,
    standardize: bool = True,
    plot: bool = True,
    absolute: bool = True,
    threshold: float = 0,
    sort: bool = True,
) -> pd.DataFrame:
    """Return the balance table, and draw it if `plot`.

    `addcov` is a right-side formula, with or without its ``~``. `absolute`,
    `threshold` and `sort` shape the plot; the table keeps its signs and order.
    """
    table = fit.results.balance(addcov, denominator="target" if standardize else "none")
    if plot:
        plots.love(table, absolute, threshold, sort, None)
    columns = {
        "covariate": "covariates",
        "type": "type",
        "diff_adjusted": "diff.adj",
        "diff_unadjusted": "diff.un",
    }
    return table.reset_index()[list(columns)].rename(columns=columns)
