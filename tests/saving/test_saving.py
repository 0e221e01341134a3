import copy
import dataclasses
import errno
import inspect
import io
import os
import pickle
import re
import subprocess
import sys
import threading
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import saved_files
from numpy.testing import assert_allclose
from support import DATA, TRUE, assert_same_effect, fit, make_people

import nawtpy as nawt
from nawtpy import _saving
from nawtpy._saving.records import ATTRIBUTES, KINDS


@pytest.mark.parametrize("version", range(1, _saving.FORMAT + 1))
def test_files_of_every_format_still_open(version):
    saved = pickle.loads((DATA / f"format_{version}.pickle").read_bytes())
    for name, res in saved["results"].items():
        assert_allclose(
            saved_files.numbers(res), saved["numbers"][name], rtol=1e-7, atol=1e-12
        )
        assert f"{res.effect().estimate:.4f}" in res.summary().as_text()
        again = pickle.loads(pickle.dumps(res))
        assert_allclose(saved_files.numbers(again), saved_files.numbers(res), atol=1e-12)
    plain = saved["results"]["plain"]
    assert_allclose(saved["effect"].conf_int(), plain.effect(scale="ratio").conf_int())
    assert_allclose(saved["nawtilus"].ci, plain.effect().conf_int(0.1))
    assert_allclose(
        saved["bootstrap"].replicates,
        saved["results"]["gmm"].bootstrap(5, seed=0).replicates,
    )
    assert_allclose(plain.model.fit().params, plain.params, rtol=1e-7)
    if version > 1:
        for name, again in saved_files.further(saved["results"]["lasso"]).items():
            assert saved[name].summary() == again.summary()
    for name, (added, figures) in saved.get("additions", {}).items():
        found = saved_files.figures(added)
        if (version, name) == (3, "guided"):  # it printed a wrong error for standard IPW
            row = re.search(r"Standard IPW +(\S+)", str(added.summary()))
            at = figures.index(float(row[1]))
            del figures[at + 1 : at + 6]
        assert all(np.isclose(found, value, 1e-3, 2e-3).any() for value in figures), name


def test_what_else_the_first_release_pickled():
    saved = pickle.loads((DATA / "format_1_extras.pickle").read_bytes())
    res = saved["results"]
    for each in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(each.predict(saved["data"]), res.ps)
    for table in (saved["summary"], saved["table"]):
        for text in (table.as_text(), table.as_latex(), table.as_html(), table.as_csv()):
            assert f"{saved['estimate']:.4f}" in text
    assert isinstance(saved["j_test"], nawt.JTest) and saved["t_test"].conf_int().shape == (
        1,
        2,
    )


def test_every_field_of_a_record_is_saved():
    for kind in KINDS.values():
        if dataclasses.is_dataclass(kind.cls) and kind.build is None:
            declared = {field.name for field in dataclasses.fields(kind.cls)}
            stored = kind.fields.split()
            assert {ATTRIBUTES.get(name, name) for name in stored} == declared


def test_a_field_with_a_default_may_be_absent_and_an_unknown_one_may_not():
    state = _saving.capture(saved_files.examples()["plain"].effect())
    del state["tree"]["_estimates"]["n_failed"]
    assert _saving.restore(state).se > 0
    state["tree"]["_estimates"]["from the future"] = 1
    with pytest.raises(ValueError, match="Upgrade nawtpy"):
        _saving.restore(state)


def test_a_file_names_nothing_but_restore():
    """So it opens whatever the versions of NumPy and pandas, and without pyarrow."""
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    data = make_people().assign(seen=pd.Timestamp("2020-01-01", tz="Europe/Paris"))
    res = fit("treat ~ center(age) + standardize(educ) + bs(income, df=3) + region", data)
    content = pickle.dumps([res, saved_files.contents()])
    Reader(io.BytesIO(content)).load()
    assert named == {"nawtpy._saving.restore"}
    assert b"<f16" not in content


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade nawtpy"):
        _saving.restore({"format": _saving.FORMAT + 1, "tree": None})


def test_loading_in_a_fresh_process(tmp_path):
    def squash(x):
        return np.tanh(x / 20)

    data = make_people()
    formula = "treat ~ np.log(income) + C(region) + bs(age, df=4) + squash(educ)"
    res = fit(formula, data, omega=lambda p: p)
    res.save(tmp_path / "res.pickle")
    data[:5].to_pickle(tmp_path / "new.pickle")
    show = "[*res.effect().conf_int(), res.effect('educ').se, *res.predict(new)]"
    script = (
        "import nawtpy, pandas; res = nawtpy.NAWTResults.load('res.pickle'); "
        f"new = pandas.read_pickle('new.pickle'); res.summary(); print(*{show})"
    )
    run = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    expected = eval(show, {"res": res, "new": data[:5]})
    assert_allclose(np.array(run.stdout.split(), float), expected, rtol=1e-9)


def test_a_function_that_cannot_travel_costs_only_predict(ks):
    lock = threading.Lock()

    def guarded(x):
        with lock:
            return x

    res = fit("treat ~ guarded(x1)", ks)
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(res))))
    assert loaded.summary().as_text() == res.summary().as_text()
    with pytest.raises(ValueError, match="guarded.*did not survive saving"):
        loaded.predict(ks)


def test_remove_data_leaves_no_rows(tmp_path):
    data = nawt.datasets.make_kang_schafer(20_000, seed=0).assign(
        site=lambda d: d.index % 50
    )
    outside = data.true1.to_numpy() ** 2
    model = nawt.from_formula(
        TRUE + " + bs(outside, df=3)",
        data,
        outcome=data.y,
        sample_weights=np.ones(len(data)),
    )
    res, other = model.fit(cov_type="cluster", cov_kwds={"groups": "site"}), model.fit()
    before, _ = res.summary().as_text(), (res.naive_weights, res.score_obsv)
    res.save(tmp_path / "res.pickle", remove_data=True)
    assert (tmp_path / "res.pickle").stat().st_size < 15_000
    for stripped in (res, nawt.NAWTResults.load(tmp_path / "res.pickle")):
        assert stripped.summary().as_text() == before
        assert stripped.model.exog is None and stripped.exog is None
        assert stripped.t_test("x1").pvalue < 0.01
        assert_allclose(
            stripped.predict(data[:3].assign(outside=outside[:3])), other.ps[:3]
        )
        for needs_rows in (
            stripped.balance,
            stripped.bootstrap,
            stripped.predict,
            stripped.model.fit,
        ):
            with pytest.raises(ValueError, match="remove_data"):
                needs_rows()


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "Disk full"), KeyboardInterrupt])
def test_a_failed_save_changes_nothing(failure, ks, tmp_path, monkeypatch):
    path, res = tmp_path / "res.pickle", fit(TRUE, ks)
    path.write_text("earlier results")
    monkeypatch.setattr(os, "fsync", mock.Mock(side_effect=failure))
    with pytest.raises((OSError, KeyboardInterrupt)):
        res.save(path, remove_data=True)
    assert path.read_text() == "earlier results"
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="nowhere.res.pickle"):
        res.save(tmp_path / "nowhere" / "res.pickle", remove_data=True)
    assert len(res.weights) == len(ks)


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_saving_keeps_a_link_and_the_files_mode(ks, tmp_path):
    path, link = tmp_path / "res.pickle", tmp_path / "latest"
    path.touch(0o600)
    link.symlink_to(path)
    fit(TRUE, ks).save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert nawt.NAWTResults.load(path).nobs == len(ks)


def test_a_column_that_cannot_be_saved_costs_only_itself(ks):
    res = fit(TRUE, ks.assign(lock=threading.Lock()))
    loaded = pickle.loads(pickle.dumps(res))
    assert_same_effect(loaded.effect("z1"), res.effect("z1"))
    with pytest.raises(nawt.InputError, match="'lock'"):
        loaded.balance("lock")


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copies_keep_attributes_and_subclasses(duplicate, ks):
    class Mine(nawt.NAWT):
        pass

    res = Mine.from_formula("treat ~ np.tanh(x1)", ks, outcome="y").fit()
    res.labels = ["main"]
    twin = duplicate(res)
    assert twin.labels == ["main"] and type(twin.model) is Mine
    assert (twin.labels is res.labels) == (duplicate is copy.copy)
    assert type(duplicate(res.model)) is Mine
    twin.remove_data()
    assert_same_effect(twin, res)
    assert twin.labels == ["main"] and len(res.weights) == len(res.model.exog)


def test_results_without_data_can_be_inspected(ks):
    res = fit(TRUE, ks)
    res.remove_data()
    assert {"params", "llf"} <= set(dict(inspect.getmembers(res)))
    assert not hasattr(res, "weights")


def test_remove_data_warns_of_rows_inside_a_function(ks):
    def centred(x):
        return x - ks.x1.mean()

    with pytest.warns(nawt.NAWTWarning, match=r"centred\(\) refers to a table"):
        fit("treat ~ centred(x1)", ks).remove_data()
