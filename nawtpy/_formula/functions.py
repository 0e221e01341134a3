"""The functions a formula can call without importing them."""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy

from .._core.arrays import Array
from . import _patsy


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(1.0 * x) / (1.0 if base is None else np.log(base))


def _factor(x: Any, levels: Any = None) -> Any:
    return patsy.builtins.C(x, levels=levels)


class _Poly:
    """R's poly(): polynomials that are orthonormal on the rows of the fit."""

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        if np.ndim(degree) or degree != int(degree) or degree < 1:
            raise ValueError("poly takes one column and a whole degree, as in poly(x, 2)")
        x = np.asarray(x, float)
        x = x[np.isfinite(x)]
        if degree > _patsy.MAX_COLUMNS or not raw and degree >= len(np.unique(x)):
            raise ValueError("the degree must be less than the number of distinct values")
        # The three-term recurrence, whose constants carry over to new rows.
        self.centres, self.norms = [], [float(np.sqrt(len(x)))]
        before, last = np.zeros(len(x)), np.full(len(x), 1 / self.norms[0])
        for _ in range(0 if raw else int(degree)):
            self.centres.append(float(x @ last**2))
            new = (x - self.centres[-1]) * last - self.norms[-1] * before
            self.norms.append(float(np.linalg.norm(new)))
            before, last = last, new / self.norms[-1]

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Array:
        x = np.asarray(x, float)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.norms[0])]
        for centre, norm, next_norm in zip(
            self.centres, self.norms, self.norms[1:], strict=False
        ):
            columns.append(((x - centre) * columns[-1] - norm * columns[-2]) / next_norm)
        return np.column_stack(columns[2:])


def _poly() -> None:
    """Stands for `_Poly` under patsy's protocol for transforms with a memory."""


vars(_poly)["__patsy_stateful_transform__"] = _Poly

NAMES: dict[str, Any] = {
    **_patsy.BUILTINS,
    "np": np,
    "factor": _factor,
    "poly": _poly,
    "log": _log,
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "sqrt", "exp")},
}

#: What to write for R's names that are not provided.
INSTEAD = {
    "c": "a list, as in [1, 2]",
    "T": "TRUE",
    "F": "FALSE",
    "pi": "np.pi",
    "contr.sum": "Sum",
    "contr.poly": "Poly",
    "contr.helmert": "Helmert",
    "contr.treatment": "Treatment",
    "NA": "x.isna() to test for a missing value",
    "is.na": "x.isna()",
    "ifelse": "np.where(condition, a, b)",
    "as.numeric": "x.astype(float), or I(1 * (condition))",
    "as.integer": "x.astype(int)",
    "as.logical": "I(x != 0)",
    "as.character": "C(x)",
    "ordered": "C(x, Poly)",
    "relevel": "C(x, Treatment('reference level'))",
    "interaction": "C(a):C(b)",
    "cut": "pd.cut(x, bins), after importing pandas as pd",
    "ns": "cr(x, df=4, constraints='center')",
    "rcs": "cr(x, df=4, constraints='center')",
    "s": "bs(x, df=4)",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
    "mean": "x.mean()",
    "median": "x.median()",
    "sd": "x.std()",
    "ceiling": "np.ceil(x)",
    "asinh": "np.arcsinh(x)",
    "cbind": "the columns as separate terms, joined by +",
    "offset": "the variable as an ordinary term; offsets are not supported",
}
