"""The examples in the docstrings. Each starts afresh, after ``import nawtpy as nawt``."""

import doctest
import inspect
from functools import cached_property

import pytest
from matplotlib import pyplot

import nawtpy as nawt

#: These mean what they mean in statsmodels, or are shown in their class's example.
PLAIN = {
    *("initialize", "loglike", "nloglikeobs", "score", "score_obs", "hessian"),
    *("as_text", "as_latex", "as_html", "as_csv", "as_markdown", "JTest"),
    *("JointTest", "TableOne"),
}


def public():
    """Map the name of each public class, function and method of ours to it."""
    modules = nawt, nawt.datasets, nawt.nawtilus
    found = [getattr(module, name) for module in modules for name in module.__all__]
    for kind in list(filter(inspect.isclass, found)):
        found += [getattr(kind, name) for name in dir(kind) if not name.startswith("_")]
    return {
        own.__qualname__: own
        for own in found
        if (inspect.isclass(own) or inspect.isroutine(own))
        and not isinstance(own, cached_property)
        and (getattr(own, "__module__", None) or "").startswith("nawtpy")
    }


def needs_example(own):
    is_error = inspect.isclass(own) and issubclass(own, Exception)
    is_refused = (own.__doc__ or "").startswith("Does not apply")
    return not (is_error or is_refused or own.__name__ in PLAIN)


PUBLIC = public()
SHOWN = [name for name, own in PUBLIC.items() if ">>>" in (own.__doc__ or "")]


def test_every_public_name_has_an_example():
    assert {"NAWT.from_formula", "Survival.risk", "cbcheck"} <= set(PUBLIC)
    wanted = {name for name, own in PUBLIC.items() if needs_example(own)}
    assert sorted(wanted - set(SHOWN)) == []


@pytest.mark.parametrize("name", SHOWN)
def test_the_example_runs_and_prints_what_is_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, report = inspect.getdoc(PUBLIC[name]), []
    example = doctest.DocTestParser().get_doctest(text, {"nawt": nawt}, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    doctest.DocTestRunner(verbose=False, optionflags=flags).run(example, out=report.append)
    pyplot.close("all")
    assert not report, "".join(report)
