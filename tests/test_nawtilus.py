import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from support import TRUE, fit

from nawtpy import nawtilus


def nawt(data, **arguments):
    return nawtilus.nawt(TRUE, "y", data=data, message=False, **arguments)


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
