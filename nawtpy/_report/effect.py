"""An estimated effect, with its uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._core.effects import SCALES
from .._core.estimands import ESTIMANDS
from .._core.means import ESTIMATORS
from .._errors import counted
from .._inference.analysis import Analysis
from .._inference.effects import Answer
from .._inference.estimates import Estimates
from .._inference.record import Record
from .._pickling import Portable
from .tables import Table

# A variance that rests on fewer rows makes the normal HC0 interval too short.
_FEW_ROWS = 20


@dataclass(frozen=True)
class WeightingFacts:
    """What a table of effects says of the weights behind each."""

    method: str
    #: The effective sample size of each arm.
    sizes: dict[str, float]
    #: The largest standardised difference that is left.
    imbalance: float

    @classmethod
    def of(cls, analysis: Analysis) -> WeightingFacts:
        sizes, imbalances = analysis.record.effective_sizes(), analysis.imbalances
        return cls(
            method_label(analysis.record),
            {arm.name: sizes[arm.name] for arm in analysis.estimand.arms},
            np.nan if imbalances is None else float(np.abs(imbalances[1]).max()),
        )


def method_label(record: Record) -> str:
    spec = record.spec
    parts = {
        spec.method: True,
        f"alpha {record.alpha or 0:g}": record.alpha is not None
        and spec.method != "kernel",
        "own omega": spec.omega is not None,
        spec.link: spec.link != "logit",
        f"penalty {record.penalty:.3g}": bool(spec.penalty),
        "trimmed": spec.trim is not None,
        "truncated": spec.truncate is not None,
    }
    return ", ".join(part for part, applies in parts.items() if applies)


@dataclass(frozen=True, repr=False, eq=False)
class Effect(Portable):
    """The effect on one outcome, as returned by `NAWTResults.effect`.

    On the ratio and odds-ratio scales the interval and the p-value are formed on
    the log scale, and `se` is the estimate times the log's standard error.

    Attributes
    ----------
    estimand, outcome, estimator, scale, cov_type : str
        What was estimated, and how.
    """

    estimand: str
    outcome: str
    estimator: str
    scale: str
    cov_type: str
    _estimates: Estimates
    _coefficients: list[str]
    #: Rows used and rows dropped.
    _rows: tuple[int, int]
    _learner: str | None = None
    _weighting: WeightingFacts | None = None

    @classmethod
    def _of(cls, analysis: Analysis, answer: Answer, level: int = 0) -> Effect:
        about = analysis.about
        return cls(
            analysis.estimand.name,
            answer.outcome,
            answer.estimator,
            answer.scale,
            analysis.record.covariance.kind,
            answer.estimates.pick("coefficient", "mean", "effect", level=level),
            analysis.coefficient_names,
            (about.nobs, sum(about.dropped_rows.values())),
            answer.learner,
            WeightingFacts.of(analysis),
        )

    @cached_property
    def _own(self) -> Estimates:
        return self._estimates.pick("effect")

    @property
    def estimate(self) -> float:
        """Treated mean against control mean; for the AO, the average outcome."""
        return float(SCALES[self.scale].inverse(self._own.values[0]))

    @property
    def _slope(self) -> float:
        return self.estimate if SCALES[self.scale].multiplicative else 1.0

    @property
    def se(self) -> float:
        """The standard error, which allows for the estimated scores."""
        return float(self._own.se[0]) * self._slope

    @property
    def pvalue(self) -> float:
        """Two-sided p-value against no effect: a difference of 0 or a ratio of 1."""
        return float(self._own.pvalues[0])

    @property
    def df(self) -> float:
        """Degrees of freedom of the t interval; infinite where there is none."""
        return float(self._own.df[0])

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the (lower, upper) limits at the significance level `alpha`."""
        lower, upper = SCALES[self.scale].inverse(self._own.intervals(alpha)[0])
        return float(lower), float(upper)

    @property
    def means(self) -> pd.DataFrame:
        """Each arm's weighted `mean` and its standard error `se`."""
        means = self._estimates.pick("mean")
        arms = [name.label for name in means.names]
        return pd.DataFrame({"mean": means.values, "se": means.se}, arms)

    @property
    def cov(self) -> pd.DataFrame:
        """The joint covariance of the coefficients and, last, the `effect`."""
        scale = np.r_[np.ones(len(self._coefficients)), self._slope]
        cov = self._estimates.pick("coefficient", "effect").cov * np.outer(scale, scale)
        names = [*self._coefficients, "effect"]
        return pd.DataFrame(cov, names, names)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row: estimate, se, statistic, df, pvalue, lower and upper."""
        statistic = float(self._own.statistics[0])
        values = [
            self.estimate,
            self.se,
            statistic,
            self.df,
            self.pvalue,
            *self.conf_int(alpha),
        ]
        columns = ["estimate", "se", "statistic", "df", "pvalue", "lower", "upper"]
        return pd.DataFrame([values], [self.estimand], columns)

    def summary(self, alpha: float = 0.05) -> Table:
        """Return a table of the effect and the arms' means."""
        header, rows = self._table(alpha)
        used, dropped = self._rows
        title = (
            f"Outcome: {self.outcome}. Estimator: {self._estimator_label}. "
            f"Covariance: {self.cov_type}. {counted(used, 'row')} used, {dropped:,} "
            "dropped."
        )
        return Table._of(["", *header], rows, [title, *self._notes()])

    @property
    def _estimator_label(self) -> str:
        return ESTIMATORS[self.estimator].label + f" ({self._learner})" * bool(
            self._learner
        )

    def _table(self, alpha: float) -> tuple[list[str], list[list[object]]]:
        """Return the header and rows that both summaries print."""
        label = self.estimand + f" ({SCALES[self.scale].label})" * (
            self.scale != "difference"
        )
        effect = self.estimate, self.se, self._own.statistics[0], self.pvalue
        rows = [inference_row(label, *effect, *self.conf_int(alpha))]
        if not ESTIMANDS[self.estimand].is_contrast:
            rows[0][3:5] = "", ""  # nobody asks whether an average outcome is zero
        else:
            limits = self._estimates.pick("mean").intervals(alpha)
            for (arm, mean), interval in zip(self.means.iterrows(), limits, strict=True):
                rows.insert(
                    1, [f"Mean, {arm}", mean["mean"], mean["se"], "", "", *interval]
                )
        header = inference_header("estimate", np.isfinite(self.df), alpha)
        if len(rows) == 1:
            header[2:4] = "", ""
        return header, rows

    def _notes(self) -> list[str]:
        own, notes = self._own, []
        if np.isnan(self.se) and self.cov_type == "HC3":
            notes.append("There is no standard error, since one row decides the estimate.")
        if self.cov_type == "HC0" and own.rows_behind[0] < _FEW_ROWS:
            notes.append(
                "A few rows dominate the effect's variance, as if it came from only "
                f"{own.rows_behind[0]:.0f}, so this interval is likely too narrow. "
                "Use fit(cov_type='HC3')."
            )
        notes += own.failure_notes
        if np.isfinite(self.df):
            notes.append(f"The effect's t interval has {self.df:,.1f} degrees of freedom.")
        if self.scale != "difference":
            notes.append("The test and the interval are formed on the log scale.")
        if own.replicates is not None:
            nrep = len(own.replicates) + own.n_failed
            notes.append(f"Intervals are percentiles of {nrep:,} bootstrap replicates.")
            if self._learner:
                notes.append("The replicates keep the learner's predictions as they are.")
        return notes

    def __repr__(self) -> str:
        lower, upper = self.conf_int()
        scale = f" ({SCALES[self.scale].label})" * (self.scale != "difference")
        return (
            f"<{self.estimand}{scale} on {self.outcome}: {self.estimate:.6g}, se "
            f"{self.se:.6g}, 95% interval {lower:.6g} to {upper:.6g}>"
        )


def inference_header(first: str, use_t: bool, alpha: float) -> list[str]:
    z = "t" if use_t else "z"
    return [first, "std err", z, f"P>|{z}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def inference_row(
    label: str, estimate: float, se: float, z: float, p: float, lower: float, upper: float
) -> list[object]:
    statistic = f"{z:.3f}" if abs(z) < 1000 else f"{z:.3g}"
    test = ["", ""] if se == 0 else [statistic, f"{p:.3f}"]
    return [label, estimate, se, *test, lower, upper]


def coefficient_table(
    found: Estimates, title: str, names: Sequence[str], alpha: float
) -> tuple[list[str], list[list[object]]]:
    columns = found.values, found.se, found.statistics, found.pvalues
    values = np.column_stack([*columns, found.intervals(alpha)])
    header = inference_header("coef", bool(np.isfinite(found.df).any()), alpha)
    rows = [inference_row(name, *row) for name, row in zip(names, values, strict=True)]
    return [title, *header], rows
