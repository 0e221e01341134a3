import pickle
import pickletools
import subprocess
import sys
import threading

import numpy as np
import pytest
import saved_files
from numpy.testing import assert_allclose
from support import DATA, TRUE, fit, make_people

import nawtpy as nawt
from nawtpy import _saving


@pytest.mark.parametrize("version", range(1, _saving.FORMAT + 1))
def test_files_of_every_format_still_open(version):
    saved = pickle.loads((DATA / f"format_{version}.pickle").read_bytes())
    for name, res in saved["results"].items():
        assert_allclose(
            saved_files.numbers(res), saved["numbers"][name], rtol=1e-7, atol=1e-12
        )
        assert f"{res.effect().estimate:.4f}" in res.summary().as_text()
    plain = saved["results"]["plain"]
    assert_allclose(saved["effect"].conf_int(), plain.effect(scale="ratio").conf_int())
    assert_allclose(saved["nawtilus"].ci, plain.effect().conf_int(0.1))
    assert_allclose(
        saved["bootstrap"].replicates,
        saved["results"]["gmm"].bootstrap(5, seed=0).replicates,
    )
    assert_allclose(plain.model.fit().params, plain.params, rtol=1e-7)


def test_the_format_changes_only_with_its_version(monkeypatch):
    def schema(tree):
        if isinstance(tree, dict) and _saving._TAG in tree:
            yield tree[_saving._TAG], frozenset(tree)
        if isinstance(tree, dict | list | tuple):
            for item in tree.values() if isinstance(tree, dict) else tree:
                yield from schema(item)

    fresh = _saving.capture(saved_files.contents())
    monkeypatch.setattr(_saving, "restore", lambda state: state)
    stored = pickle.loads((DATA / f"format_{_saving.FORMAT}.pickle").read_bytes())
    assert set(schema(fresh)) == set(schema(stored))
    assert {tag for tag, _ in schema(stored)} >= set(_saving._RECORDS)


def test_a_file_names_nothing_of_ours_but_restore():
    words = {
        arg
        for _, arg, _ in pickletools.genops(pickle.dumps(saved_files.examples()))
        if isinstance(arg, str)
    }
    assert {word for word in words if word.startswith("nawtpy.")} == {"nawtpy._saving"}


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
    show = "(str(res.summary()), res.effect('educ').se, list(res.predict(new)))"
    script = (
        "import nawtpy, pandas; res = nawtpy.NAWTResults.load('res.pickle'); "
        f"new = pandas.read_pickle('new.pickle'); print(repr({show}))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    assert run.stdout.strip() == repr(eval(show, {"res": res, "new": data[:5]}))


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


def test_a_failed_save_leaves_the_old_file(ks, tmp_path):
    path = tmp_path / "res.pickle"
    path.write_text("earlier results")
    with pytest.raises(ValueError, match="cannot be saved"):
        fit(TRUE, ks.assign(lock=threading.Lock())).save(path)
    assert path.read_text() == "earlier results"


def test_remove_data_warns_of_rows_inside_a_function(ks):
    def centred(x):
        return x - ks.x1.mean()

    with pytest.warns(nawt.NAWTWarning, match=r"centred\(\) refers to a table"):
        fit("treat ~ centred(x1)", ks).remove_data()
