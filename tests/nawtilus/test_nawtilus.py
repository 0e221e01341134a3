import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary import Summary
from support import TRUE, fit, flat

from nawtpy import InputError, NAWTWarning, NoSolutionError, nawtilus


def nawt(data, formula=TRUE, **arguments):
    return nawtilus.nawt(formula, "y", data=data, message=False, **arguments)


def test_the_fit_has_nawtilus_names(ks):
    ported, res = nawt(ks, weights=ks.sw, clevel=0.9), fit(TRUE, ks, sample_weights="sw")
    naive = fit(TRUE, ks, sample_weights="sw", alpha=0)
    for name, expected in {
        "est": res.effect().estimate,
        "ci": res.effect().conf_int(0.1),
        "varcov": res.effect().cov,
        "coefficients": res.params,
        "weights": res.weights,
        "ps": res.ps,
        "omega": res.omega,
        "naive_weights": naive.weights,
        "naive_coef": naive.params,
        "prior_weights": ks.sw,
        "treat": ks.treat,
        "outcome": ks.y,
        "effN_ps": res.effective_n["score"],
        "effN_est": res.effective_n[["treated", "control"]],
        "effN_original": ks.sw.sum() ** 2 / (ks.sw**2).sum(),
        "alpha": 2,
    }.items():
        assert_allclose(ported[name], expected, err_msg=name)
    assert list(ported.varcov) == [*ported.names_x, "est"]
    assert (ported.estimand, ported.method, ported.formula) == ("ATT", "score", TRUE)
    assert ported.converged and ported.scratio is None and ported.data.equals(ks)


def test_the_ates_first_model_is_the_controls(ks):
    ported, res = (
        nawt(ks, estimand="ATE", method="both"),
        fit(TRUE, ks, estimand="ATE", method="both"),
    )
    assert_allclose(ported.ps1, res.ps["control"])
    assert_allclose(ported.ps.ps2, res.ps["treated"])
    assert_allclose(ported.coefficients.to_numpy().ravel(), res.params)
    assert_allclose(ported.scratio, res.scratio)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ({"method": "cb", "alpha": 2}, {"method": "cb"}),
        ({"method": "CB", "alpha": 0, "twostep": False}, {"method": "cb"}),
        ({"twostep": False, "B": 50, "seed": 1}, {}),
        ({"method": "kernel"}, {"method": "kernel"}),
        ({"trim": 0.1, "penalty": 0.01}, {"trim": 0.1, "penalty": 0.01}),
        ({"method": "both", "twostep": False}, {"method": "gmm", "twostep": False}),
        ({"estimand": "MO", "alpha": 1}, {"estimand": "AO", "alpha": 1}),
    ],
)
def test_methods(arguments, options, ks):
    expected = fit(TRUE, ks, **options).effect().estimate
    assert_allclose(nawt(ks, **arguments).est, expected, rtol=1e-12)


def test_boot(ks):
    boot = fit(TRUE, ks).bootstrap(50, seed=1)
    ported = nawt(ks, boot=True, B=50, seed=1)
    assert_allclose(ported.ci, boot.conf_int())
    assert_allclose(ported.varcov.loc["est", "est"], boot.se**2)


def test_summary_and_plots(ks, capsys):
    ported = nawtilus.nawt(TRUE, "y", "ATT", "score", ks)
    nawtilus.summary(ported)
    printed = capsys.readouterr()
    assert "10.5280" in printed.out and "ATT" in printed.err
    table = nawtilus.cbcheck(ported, addcov="~ z1")
    assert list(table) == ["covariates", "type", "diff.adj", "diff.un"]
    assert_allclose(
        table.set_index("covariates").loc["z1", "diff.adj"], -0.0182103, atol=1e-7
    )
    raw = nawtilus.cbcheck(ported, standardize=False, plot=False)
    assert_allclose(raw["diff.un"][0], ks.groupby("treat").x1.mean().diff()[1])
    assert nawtilus.plot(ported).axes and nawtilus.plot_omega(ported, relative=False).axes
    assert len(pyplot.get_fignums()) == 3
    pyplot.close("all")


def test_the_summary_has_rs_fields(ks):
    ported = nawt(ks, alpha=0)
    found = nawtilus.summary(object=ported)
    assert isinstance(found, Summary) and str(found) == str(ported.results.summary())
    assert list(found) == ["call", "est", "coefficients", "effN_ps", "effN_est"]
    assert (found.call, found["est"]) == (ported.call, ported.est)
    assert (found.effN_ps, found["effN_est"]["treat"]) == pytest.approx((1000, 475))
    logit = smf.logit(TRUE, ks).fit(disp=0, cov_type="HC0")
    expected = np.column_stack([logit.params, logit.bse, logit.tvalues, logit.pvalues])
    assert_allclose(found.coefficients, expected, rtol=1e-6, atol=1e-12)
    assert list(found.coefficients) == ["Estimate", "Std. Error", "z value", "Pr(>|z|)"]
    assert "t value" in nawtilus.summary(nawt(ks, cov_type="HC3")).coefficients


@pytest.mark.parametrize("method", ["score", "kernel"])
@pytest.mark.parametrize("estimand", ["ATT", "ATE", "MO"])
def test_a_fit_lists_the_fields_that_it_has(estimand, method, ks):
    ported = nawt(ks, estimand=estimand, method=method)
    values = {name: ported[name] for name in ported}
    assert "est" in ported and "prior.weights" in ported and "nothing" not in ported
    assert ("ps1" in values) == (estimand == "ATE")
    assert values["coef"].equals(ported.coefficients)
    assert nawtilus.summary(ported).est == values["est"]


def test_a_fit_is_one_cell_of_a_table(ks):
    ported, table = nawt(ks), pd.DataFrame({"fit": [None, None]})
    table.loc[0, "fit"] = ported
    assert table.fit[0] is ported and table.assign(all=ported)["all"][1] is ported


def test_the_call_holds_no_data_and_survives_saving(ks):
    ported = nawt(ks, weights=list(ks.sw), clevel=[0.9, 0.95], trim=0.05)
    assert ported.call == (
        f"nawt(formula={TRUE!r}, outcome='y', data=<DataFrame>, weights=<list>, "
        "clevel=[0.9, 0.95], message=False, trim=0.05)"
    )
    for twin in (
        copy.copy(ported),
        copy.deepcopy(ported),
        pickle.loads(pickle.dumps(ported)),
    ):
        assert twin.call == ported.call and twin.ci.equals(ported.ci)


def test_rs_labels_are_aliases(ks):
    ported, res = nawt(ks, estimand="ATE"), fit(TRUE, ks, estimand="ATE")
    sizes, varcov, coefs = ported.effN_est, ported.varcov, ported.coefficients
    assert sizes["treat"] == sizes.treat == sizes.loc["treat"] == res.effective_n["treated"]
    assert "treat" in sizes and list(sizes.index) == ["treated", "control"]
    across = res.cov_params().loc["control_x1", "treated_x2"]
    assert varcov.loc["ps1_x1", "ps2_x2"] == varcov.at["ps1_x1", "ps2_x2"]
    assert_allclose([varcov.loc["ps1_x1", "ps2_x2"], varcov["ps2_x2"]["ps1_x1"]], across)
    assert list(varcov.loc[["ps2_x1", "est"], ["est"]].index) == ["treated_x1", "est"]
    assert coefs.loc["coef1", "x1"] == res.params["control_x1"]
    assert coefs.loc["coef2"].x1 == coefs.x1["coef2"] == res.params["treated_x1"]
    assert list(coefs.index) == ["ps1", "ps2"] and list(varcov)[:-1] == list(
        res.params.index
    )
    with pytest.raises(KeyError):
        varcov.loc["ps1_x9"]
    for table, kind in (sizes, pd.Series), (varcov, pd.DataFrame):
        plain = pickle.loads(pickle.dumps(table))
        assert type(plain) is type(table * 2) is kind and repr(plain) == repr(table)
        assert plain.equals(table) and table.describe().equals(plain.describe())
    sizes.loc["treated"] = 1.0
    assert sizes["treat"] == 1


def test_several_confidence_levels(ks):
    ported = nawt(ks, clevel=np.array([0.9, 0.99]))
    half = stats.norm.ppf([0.95, 0.995]) * ported.varcov.loc["est", "est"] ** 0.5
    assert_allclose(ported.ci, ported.est + np.outer(half, [-1, 1]))
    text = flat(nawtilus.summary(ported))
    assert "[0.05 0.95]" in text and f"99% interval is {ported.ci.lower[0.99]:.4f}" in text
    for wrong in ([], [0.9, 95], "0.9"):
        with pytest.raises(InputError, match="clevel must"):
            nawt(ks, clevel=wrong)


def test_the_first_argument_has_rs_names(ks):
    ported = nawt(ks)
    assert nawtilus.plot(x=ported).axes and nawtilus.plot_omega(object=ported).axes
    assert nawtilus.cbcheck(object=ported).equals(nawtilus.cbcheck(fit=ported))
    pyplot.close("all")
    with pytest.raises(TypeError, match="once"):
        nawtilus.summary(ported, object=ported)


@pytest.mark.parametrize(
    ("addcov", "kept"),
    [
        ("~ z1 * gap + `z 2`:factor(x1 > 0)", "z1 + `z 2`:factor(x1 > 0)"),
        (["gap", "z 2"], ["z 2"]),
        ("log(x1) + is.na(gap) + I(z1^2)", "is.na(gap) + I(z1^2)"),
        ("~ gap", None),
    ],
)
def test_cbcheck_drops_a_term_with_missing_values(addcov, kept, ks):
    ported = nawt(ks.assign(gap=ks.z3.mask(ks.index < 5)).rename(columns={"z2": "z 2"}))
    with pytest.warns(NAWTWarning, match="values are missing in '(gap|log)"):
        table = nawtilus.cbcheck(ported, addcov, plot=False)
    expected = ported.results.balance(kept).diff_adjusted
    assert list(table.covariates) == list(expected.index)
    assert_allclose(table["diff.adj"], expected)


def test_cbcheck_minds_only_the_rows_used(ks):
    ported = nawt(ks.assign(gap=ks.z3.mask(ks.index < 5)), subset=ks.index >= 5)
    assert "gap" in list(nawtilus.cbcheck(ported, "~ gap", plot=False).covariates)


def test_the_advice_of_errors_can_be_followed(ks, rare):
    named = ks.assign(treat=ks.treat.map({0: "no", 1: "yes"}))
    with pytest.raises(InputError, match="treated='yes'"):
        nawt(named)
    assert nawt(named, treated="yes").est == nawt(ks).est

    with pytest.raises(NoSolutionError, match="method='guided'.*alpha='balance'"):
        nawt(rare, "treat ~ .")
    assert nawt(rare, "treat ~ .", method="guided").converged
    assert nawt(rare, "treat ~ .", alpha="balance").converged

    alone = ks.assign(odd=(ks.treat == 1) & (ks.index < 9))
    with pytest.raises(NoSolutionError, match="trim=0.01"):
        nawt(alone, TRUE + " + odd")
    trimmed = nawt(alone, TRUE + " + odd", trim=0.01)
    assert not trimmed.data.odd.any() and trimmed.outcome.equals(trimmed.data.y)
    assert list(trimmed.naive_coef.index) == trimmed.names_x


def test_errors_use_the_names_of_this_layer(ks):
    with pytest.raises(InputError, match="^weights 'x1' is negative"):
        nawt(ks, weights="x1")
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        nawt(ks, sample_weights="sw")
    with pytest.raises(InputError, match="^B must"):
        nawt(ks, boot=True, B=1)
    with pytest.raises(InputError, match="Give only one"):
        nawt(ks, boot=True, cov_type="HC3")
    with pytest.raises(AttributeError, match="fit.results.compare"):
        nawt(ks).compare()
    with pytest.raises(AttributeError, match="Only the ATE"):
        nawt(ks)["ps1"]


@pytest.mark.parametrize("asked", [{"boot": True}, {"cov_type": "bootstrap"}])
def test_a_bootstrap_of_clusters(asked, ks):
    boot = fit(TRUE, ks).bootstrap(30, seed=1, groups="site")
    ported = nawt(ks, B=30.0, seed=1, cov_kwds={"groups": "site"}, **asked)
    assert_allclose(ported.ci, boot.conf_int())


def test_naive_coef_keeps_its_own_columns_under_a_penalty(ks):
    ported = nawt(ks.assign(twin=2 * ks.x1), "treat ~ x1 + twin + x2", penalty=0.01)
    logit = smf.logit("treat ~ x1 + x2", ks).fit(disp=0).params
    assert "twin" in ported.names_x and list(ported.naive_coef.index) == list(logit.index)
    assert_allclose(ported.naive_coef, logit, rtol=1e-6)
