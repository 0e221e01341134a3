"""Trimmed fits, and the other kinds that the main file of format 2 lacks, still open."""

import pickle

import pytest
import saved_extras
from numpy.testing import assert_allclose

import nawtpy as nawt

pytestmark = pytest.mark.filterwarnings("ignore::nawtpy.NAWTWarning")

ENTRIES = [
    "trimmed",
    "trimmed, spline and clusters",
    "trimmed, reference level lost",
    "trimmed, bootstrap",
    "trimmed, no data",
    "ATE",
    "AO",
    "separated",
    "kernel, no data",
    "unfitted",
    "learner",
    "quantile",
    "ratio",
    "pooled",
    "effect of a trimmed fit",
    "effect in a subgroup",
]


@pytest.fixture(scope="module")
def entries():
    found = pickle.loads(saved_extras.PATH.read_bytes())
    assert list(found) == ENTRIES
    return found


@pytest.mark.parametrize("name", ENTRIES)
def test_an_entry_gives_the_numbers_that_it_gave(name, entries):
    saved, expected = entries[name]
    for each in (saved, pickle.loads(pickle.dumps(saved))):
        found = saved_extras.numbers(each)
        assert list(found) == list(expected)
        for what, values in expected.items():
            assert_allclose(found[what], values, rtol=1e-7, atol=1e-10, err_msg=what)


@pytest.mark.parametrize("name", ENTRIES)
def test_an_entry_still_has_a_summary(name, entries):
    saved, expected = entries[name]
    text = (saved.fit() if isinstance(saved, nawt.NAWT) else saved).summary().as_text()
    assert f"{expected['effect'][0]:.4f}" in text
