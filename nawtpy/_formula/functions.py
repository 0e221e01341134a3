"""The functions a formula can call without importing them."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import _patsy, splines, transforms
from .memory import Remembering, of_protocol


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(1.0 * x) / (1.0 if base is None else np.log(base))


def _factor(x: Any, levels: Any = None) -> Any:
    return _patsy.BUILTINS["C"](x, levels=levels)


#: Patsy's transforms with a memory, and ours that take their place.
_IN_PLACE = {
    **{name: getattr(splines, name) for name in ("bs", "cr", "cc", "te")},
    "center": transforms.center,
    "standardize": transforms.standardize,
    "scale": transforms.standardize,
}
_BY_CLASS = {_patsy.transform_class(_patsy.BUILTINS[k]): v for k, v in _IN_PLACE.items()}

NAMES: dict[str, Any] = {
    **_patsy.BUILTINS,
    **_IN_PLACE,
    "np": np,
    "factor": _factor,
    "poly": transforms.poly,
    "ns": splines.ns,
    "log": _log,
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "sqrt", "exp")},
}


def with_memory(function: Any) -> Remembering | None:
    """Return a function as one that remembers, or None if it has nothing to remember."""
    if isinstance(function, Remembering):
        return function
    factory = _patsy.transform_class(function)
    return None if factory is None else _BY_CLASS.get(factory) or of_protocol(factory)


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
