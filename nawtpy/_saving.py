"""The saved format.

A pickle names just one thing in this package, `restore`, and hands it a version
number and a tree of built-in, NumPy and pandas values. Classes and modules can
therefore move freely. A change to the fields of a class in `_RECORDS` is a change
of format: raise `FORMAT`, and add a function to `_MIGRATIONS` that rewrites the
previous version's tree.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

from ._core.problem import Fit, ScoreFit, Spec
from ._errors import InputError
from ._formula.factors import Factor
from ._formula.formula import Formula
from ._formula.layout import Column, Layout
from ._formula.user_objects import unwrap, wrap
from ._frames.source import Source
from ._inference.bootstrap import BootstrapResults, Plan
from ._inference.covariance import Covariance, Inference
from ._inference.record import Record
from ._model.model import NAWT
from ._model.results import NAWTResults
from ._report.effect import Effect
from ._sample.request import Request
from ._sample.sample import Description, Sample
from .nawtilus import Fit as NawtilusFit

FORMAT = 1
#: For each older version, the function that turns its tree into the next one's.
_MIGRATIONS: dict[int, Callable[[Any], Any]] = {}

_RECORDS: dict[str, Any] = {
    "bootstrap": BootstrapResults,
    "column": Column,
    "covariance": Covariance,
    "description": Description,
    "effect": Effect,
    "factor": Factor,
    "formula": Formula,
    "inference": Inference,
    "layout": Layout,
    "nawtilus_fit": NawtilusFit,
    "plan": Plan,
    "record": Record,
    "request": Request,
    "sample": Sample,
    "score_fit": ScoreFit,
    "source": Source,
    "spec": Spec,
}
_TAGS = {kind: tag for tag, kind in _RECORDS.items()}
_TAG = "nawtpy type"


def capture(value: Any) -> dict[str, Any]:
    return {"format": FORMAT, "tree": _encode(value)}


def restore(state: dict[str, Any]) -> Any:
    """Rebuild what `capture` took apart. Saved files name this function: keep it here."""
    if state["format"] > FORMAT:
        raise InputError(
            f"This file was saved in format {state['format']}, and this version of "
            f"nawtpy reads formats up to {FORMAT}. Upgrade nawtpy."
        )
    tree = state["tree"]
    for version in range(state["format"], FORMAT):
        tree = _MIGRATIONS[version](tree)
    return _decode(tree)


def _encode(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_encode, value))
    if type(value) is dict:
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, NAWTResults):
        tag, parts = "results", _results_parts(value)
    elif isinstance(value, NAWT):
        tag, parts = "model", _model_parts(value)
    elif type(value) in _TAGS:
        tag, parts = (
            _TAGS[type(value)],
            {f.name: getattr(value, f.name) for f in fields(value)},
        )
    else:
        return value
    if isinstance(value, Factor):
        parts["objects"] = {name: _wrap(item, name) for name, item in value.objects.items()}
    elif isinstance(value, Spec) and value.omega is not None:
        parts["omega"] = _wrap(value.omega, "omega")
    return {_TAG: tag, **_encode(parts)}


def _decode(tree: Any) -> Any:
    if type(tree) in (list, tuple):
        return type(tree)(map(_decode, tree))
    if type(tree) is not dict:
        return tree
    parts = {key: _decode(item) for key, item in tree.items() if key != _TAG}
    builders = {**_RECORDS, "results": _results, "model": NAWT._of, "user object": unwrap}
    return builders[tree[_TAG]](**parts) if _TAG in tree else parts


def _model_parts(model: NAWT) -> dict[str, Any]:
    return {
        "spec": model._spec,
        "about": model._about,
        "sample": model._sample,
        "kept": model._kept,
    }


def _results_parts(results: NAWTResults) -> dict[str, Any]:
    """What can be worked out from the rows is saved only once they are gone."""
    gone = results.model._sample is None
    summary = {"standard": results._standard, "llf": results.llf} if gone else None
    return {"model": results.model, "record": results._record, "summary": summary}


def _results(model: NAWT, record: Record, summary: dict[str, Any] | None) -> NAWTResults:
    if summary is not None:
        results = NAWTResults(model, record, None)
        results._standard, results._cache["llf"] = summary["standard"], summary["llf"]
        return results
    problem = model._rows().problem
    if record.directions:
        problem = problem.separated(record.directions)
    model._settled = Fit(problem, replace(record.spec, alpha=record.alpha), record.models)
    return NAWTResults(model, record, model._settled)


def _wrap(value: Any, name: str) -> dict[str, Any]:
    return {_TAG: "user object", **wrap(value, name)}
