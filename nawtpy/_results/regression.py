"""The results of a weighted regression."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._inference.estimates import Estimates
from .._pickling import Portable
from .._sample.scope import Scope
from .._tables.inference_rows import coefficient_table
from .._tables.table import Table
from .hypotheses import Hypotheses

#: What exp(coef) is, by family and link, or by link alone.
_RATIOS = {
    "logit link": "odds ratio",
    "Binomial, log link": "risk ratio",
    "log link": "ratio",
}


@dataclass(repr=False, eq=False)
class RegressionResults(Portable, Hypotheses):
    """What `NAWTResults.regress` returns.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The coefficients. Their uncertainty allows for the estimated weights.
    nobs : int
        The number of rows in the weighted arms.
    cov_type : str

    Examples
    --------
    >>> data = nawt.datasets.load_nhefs().query("censored == 0")
    >>> res = nawt.from_formula("qsmk ~ age + sex", data).fit()
    >>> regression = res.regress("wt82_71 ~ qsmk * sex")
    >>> list(regression.params.index)
    ['Intercept', 'qsmk', 'sex', 'qsmk:sex']
    """

    _coefficients: Estimates
    _outcome: str
    _names: list[str]
    _family: str
    _estimand: str
    nobs: int
    cov_type: str
    _cautions: Sequence[str] = ()
    _trim: tuple[float, float] | None = None
    _population: str = ""
    _scope: Scope | None = None

    def __post_init__(self) -> None:
        super().__init__(
            self._coefficients, self._names, self.nobs - len(self._names) + 0.0
        )

    def summary(self, alpha: float = 0.05) -> Table:
        """Return the table of coefficients, with odds ratios or ratios where they apply.

        `alpha` is the significance level.

        Examples
        --------
        >>> data = nawt.datasets.load_nhefs().query("censored == 0")
        >>> res = nawt.from_formula("qsmk ~ age + sex", data).fit()
        >>> regression = res.regress("wt82_71 ~ qsmk * sex")
        >>> latex = regression.summary(alpha=0.1).as_latex()
        """
        title = (
            f"Regression of {self._outcome} ({self._family}) on {self.nobs:,} rows, "
            f"weighted for the {self._estimand}. The {self.cov_type} standard errors "
            "allow for the estimated weights."
        )
        if (fewest := self._coefficients.df.min()) < 30:
            title += f" The t tests have as few as {fewest:.1f} degrees of freedom."
        if m := self._coefficients.imputations:
            title += f" Pooled over {m} imputations by Rubin's rules."
        header, rows = coefficient_table(self._coefficients, "", self._names, alpha)
        notes = [*self._coefficients.failure_notes, *self._cautions, title]
        if ratio := _RATIOS.get(self._family, _RATIOS.get(self._family.partition(", ")[2])):
            header = [*header, ratio, *header[-2:]]
            values = np.c_[self._coefficients.values, self._coefficients.intervals(alpha)]
            with np.errstate(over="ignore"):
                for name, row, ratios in zip(
                    self._names, rows, np.exp(values), strict=True
                ):
                    row += ["", "", ""] if name == "Intercept" else list(ratios)
            notes.append(
                f"The last three columns are exp(coef), the {ratio}, and its limits."
            )
        return Table._of(header, rows, notes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
