"""The mean outcome at each dose, as `NAWTResults.dose_response` returns it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arguments import in_range, whole
from .._effects.label import EffectLabel
from .._effects.mean_effects import outcome_of
from .._effects.weighted_regression import Regression, read_family
from .._errors import InputError, warn_all
from .._estimators.equations import Name
from .._inference.analysis import Analysis
from .._inference.estimates import Estimates
from .._linalg.arrays import Array
from .._linalg.matrix import Matrix
from .._pickling import Portable
from .._plots.dose_plot import plot_dose_response
from .._tables.inference_rows import value_row
from .._tables.table import Table
from .._weights.dose import natural_spline, spline_knots
from .effect import Effect, WeightingFacts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 201
#: The quantiles of the dose that the summary shows, and at which errors get their df.
_SHARES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


@dataclass(frozen=True, repr=False, eq=False)
class DoseResponse(Portable):
    """The dose-response curve: the mean outcome if everyone had each dose.

    It is a weighted regression on a natural cubic spline of the dose. Its standard errors
    allow for the estimated weights.

    Examples
    --------
    >>> data = nawt.datasets.load_nhefs().query("smokeintensity <= 25")
    >>> res = nawt.from_formula("dose(smkintensity82_71) ~ age + sex", data).fit()
    >>> list(res.dose_response("death").curve)
    ['dose', 'mean', 'se', 'lower', 'upper']
    """

    _dose: str
    _outcome: str
    _knots: Array
    #: The curve at the knots, and then at the dose's `_SHARES`.
    _estimates: Estimates
    _quantiles: Array
    #: How many rows lie in each of some equal parts of the dose's range.
    _counts: Array
    _cov_type: str
    _rows: tuple[int, int]
    _weighting: WeightingFacts

    @classmethod
    def _of(cls, analysis: Analysis, outcome: Any, df: Any) -> DoseResponse:
        info = analysis.info
        if not info.has_dose:
            raise InputError(
                "dose_response needs a dose, as in from_formula('dose(x) ~ age', data). "
                "For arms, use effect()."
            )
        sample = analysis.sample
        y, label, _ = outcome_of(sample, outcome)
        dose = sample.stages[0].value
        given = dose[sample.is_followed]
        knots = spline_knots(given, whole(df, "df", 1))
        if len(knots) <= df:
            raise InputError(
                f"df={df} needs {df + 1} distinct doses, and those who stayed have "
                f"{len(knots)}. Give at most df={len(knots) - 1}."
            )
        quantiles = np.quantile(given, _SHARES)
        regression = Regression(
            y,
            Matrix(natural_spline(knots, dose.clip(knots[0], knots[-1]))),
            np.zeros(len(y)),
            read_family(None),
            tuple(f"the dose {knot:g}" for knot in knots),
            combinations=natural_spline(knots, quantiles).T.tolist(),
        )
        estimates = analysis.fitted.infer(None, regression, with_coefficients=False)
        warn_all(estimates.failure_notes)
        return cls(
            info.treatment.removeprefix("dose(").removesuffix(")"),
            label,
            knots,
            estimates,
            quantiles,
            np.histogram(given, 40)[0],
            analysis.record.covariance.kind,
            (len(given), info.n_dropped),
            WeightingFacts.of(analysis),
        )

    def _at(self, doses: Array) -> tuple[Array, Array]:
        """Return each dose's multipliers of the estimates, and its degrees of freedom."""
        multipliers = np.pad(
            natural_spline(self._knots, doses).T, [(0, 0), (0, len(_SHARES))]
        )
        known = self._estimates.pick("combination").df
        with np.errstate(divide="ignore"):
            return multipliers, 1 / np.interp(doses, self._quantiles, 1 / known)

    def _means(self, doses: Array) -> Estimates:
        names = [Name("mean", f"{self._dose} = {dose:.4g}") for dose in doses]
        return self._estimates.combined(names, *self._at(doses))

    def _curve(self, alpha: float) -> pd.DataFrame:
        doses = np.linspace(self._knots[0], self._knots[-1], _POINTS)
        means = self._means(doses)
        lower, upper = means.intervals(alpha).T
        columns = {"dose": doses, "mean": means.values, "se": means.se}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper})

    @property
    def curve(self) -> pd.DataFrame:
        """The `mean` at evenly spaced values of the `dose`, its `se` and its 95% limits."""
        return self._curve(0.05)

    def effect(self, high: float, low: float) -> Effect:
        """Compare the mean outcome at two doses: that at `high` minus that at `low`.

        Examples
        --------
        >>> data = nawt.datasets.load_nhefs().query("smokeintensity <= 25")
        >>> res = nawt.from_formula("dose(smkintensity82_71) ~ age + sex", data).fit()
        >>> lower, upper = res.dose_response("death").effect(0, -10).conf_int()
        """
        least, most = self._knots[[0, -1]]
        form = f"a dose within those seen, {least:.6g} to {most:.6g}"
        doses = [
            in_range(v, n, least, most, form) for v, n in ((low, "low"), (high, "high"))
        ]
        if doses[0] == doses[1]:
            raise InputError(f"high and low are both {high!r}. Give two different doses.")
        multipliers, df = self._at(np.array(doses))
        names = [Name("mean", f"{self._dose} = {dose:.6g}") for dose in doses]
        estimates = self._estimates.combined(
            [*names, Name("effect")],
            np.vstack([multipliers, multipliers[1] - multipliers[0]]),
            np.r_[df, df.min()],
        )
        details = {"doses": f"{self._dose} {doses[1]:.6g} vs {doses[0]:.6g}"}
        estimator = f"spline with {len(self._knots) - 1} df"
        label = EffectLabel(self._outcome, estimator, details=details)
        return Effect(
            "ATE", self._cov_type, label, estimates, [], self._rows, self._weighting
        )

    def _table(self, alpha: float) -> tuple[list[str], list[list[object]]]:
        """Return the header and the rows: one effect, and the curve at some quantiles."""
        doses = np.unique(self._quantiles)
        low, high = self._quantiles[[1, -2]]
        if low == high:
            low, high = self._knots[[0, -1]]
        header, (first, *_) = self.effect(high, low)._table(alpha)
        first[0] = f"ATE, {self._dose} {high:.4g} vs {low:.4g}"
        means = self._means(doses)
        each = zip(means.names, means.values, means.se, means.intervals(alpha), strict=True)
        rows = [
            value_row(f"Mean, {name.label}", v, se, *limits) for name, v, se, limits in each
        ]
        return header, [first, *rows]

    @property
    def _cautions(self) -> list[str]:
        return self._estimates.failure_notes

    @property
    def _remarks(self) -> list[str]:
        return [
            f"The means are those of {self._outcome} if everyone had that dose, at its 5%, "
            "25%, 50%, 75% and 95% points. They come from a natural cubic spline with "
            f"{len(self._knots) - 1} degrees of freedom, fitted to {self._rows[0]:,} rows. "
            f"The {self._cov_type} standard errors allow for the estimated weights."
        ]

    def summary(self, alpha: float = 0.05) -> Table:
        """Return a table of the curve at five quantiles, and of its rise between quartiles.

        Examples
        --------
        >>> data = nawt.datasets.load_nhefs().query("smokeintensity <= 25")
        >>> res = nawt.from_formula("dose(smkintensity82_71) ~ age + sex", data).fit()
        >>> latex = res.dose_response("death").summary().as_latex()
        """
        header, rows = self._table(alpha)
        return Table._of(["", *header], rows, self._cautions + self._remarks)

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Draw the curve with its pointwise band, above a histogram of the doses.

        Examples
        --------
        >>> data = nawt.datasets.load_nhefs().query("smokeintensity <= 25")
        >>> res = nawt.from_formula("dose(smkintensity82_71) ~ age + sex", data).fit()
        >>> figure = res.dose_response("death").plot()
        """
        curve = self._curve(alpha)
        return plot_dose_response(curve, self._counts, self._dose, self._outcome, alpha, ax)

    def __repr__(self) -> str:
        return (
            f"<DoseResponse of {self._outcome} to {self._dose}; see summary() and plot()>"
        )
