"""Real data frames give their clean twin's answer, or a clear error."""

import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_same_effect, assert_same_fit, fit, flat, make_people

import nawtpy as nawt

FORMULA = (
    "treat ~ age + I(age**2) + I(educ * age * age) + log(income) + region + I(married == 0)"
)
CLEAN = fit(FORMULA, make_people(), alpha=1)


@pytest.mark.parametrize(
    ("recode", "treated"),
    [
        (lambda t: t == 1, None),
        (lambda t: (t == 1).astype("boolean"), None),
        (lambda t: (t == 1).astype(object), None),
        (lambda t: t.astype("float32"), None),
        (lambda t: t.astype("category"), None),
        (lambda t: t + 1, 2),
        (lambda t: 1 - t, 0),
        (lambda t: t.map({1: "drug", 0: "placebo"}), "drug"),
        (lambda t: pd.Categorical(t.map({1: "a", 0: "b"}), ["b", "unused", "a"]), "a"),
    ],
)
def test_treatment_codings(recode, treated, people):
    res = fit(FORMULA, people.assign(treat=recode(people.treat)), alpha=1, treated=treated)
    assert_same_fit(res, CLEAN)
    assert (f"Treated level: {treated}" in flat(res.summary())) == (treated is not None)


@pytest.mark.parametrize(
    ("values", "treated", "message"),
    [
        ([1, 2], None, "values 1, 2, not the numbers 0 and 1.*treated=2"),
        (["No", "Yes"], None, "'No', 'Yes'.*treated='Yes'"),
        (["No", "Yes"], "yes", "'No', 'Yes', and treated='yes' is neither"),
        (["Yes", "yes ", "No"], "Yes", "3 values: 'No', 'Yes', 'yes '"),
        ([1], None, "1 value: 1"),
        ([0, 0.5, 1], None, "3 values"),
    ],
)
def test_unclear_treatments_list_their_values(values, treated, message, people):
    with pytest.raises(nawt.InputError, match=message):
        fit(FORMULA, people.assign(treat=np.resize(values, len(people))), treated=treated)


INTEGERS = [
    "int8",
    "uint8",
    "int16",
    "uint64",
    "float32",
    "Int8",
    "Float32",
    "int8[pyarrow]",
    object,
]
TYPES = {
    "age": INTEGERS,
    "educ": INTEGERS,
    "married": [*INTEGERS, bool, "boolean", "bool[pyarrow]"],
    "treat": [*INTEGERS, bool, "boolean", "bool[pyarrow]", "category"],
    "income": ["float32", "Float64", "double[pyarrow]", object, pd.SparseDtype(float)],
    "y": ["Float64", "double[pyarrow]", object],
    "region": [object, "string", "category", "string[pyarrow]", pd.ArrowDtype(pa.string())]
    + [pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))],
}
INDEXES = [
    lambda n: pd.RangeIndex(n),
    lambda n: pd.Index(np.arange(n)[::-1]),
    lambda n: pd.Index(np.arange(n) % 7),
    lambda n: pd.Index([f"r{i % 50}" for i in range(n)]),
    lambda n: pd.MultiIndex.from_arrays([np.arange(n) % 3, np.arange(n) // 5]),
]


@settings(max_examples=60)
@given(
    st.fixed_dictionaries({name: st.sampled_from(kinds) for name, kinds in TYPES.items()}),
    st.sampled_from(INDEXES),
    st.dictionaries(st.integers(0, 399), st.sampled_from(list(TYPES)), max_size=4),
    st.booleans(),
)
def test_any_frame_gives_its_clean_twins_result(types, index, holes, apart):
    clean = make_people()
    messy = clean.astype(types)
    for row, name in holes.items():
        column = messy[name]
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
            column = column.convert_dtypes()
        messy[name] = column.where(np.arange(400) != row)
    messy.index = index(400)
    before = messy.copy()
    res = fit(FORMULA, messy, alpha=1, outcome=messy["y"] if apart else "y")
    assert_same_fit(res, fit(FORMULA, clean.drop(index=list(holes)), alpha=1))
    assert res.weights.index.equals(messy.index.delete(list(holes)))
    assert_allclose(
        res.predict(messy).dropna().size,
        400 - sum(n not in ("y", "treat") for n in holes.values()),
    )
    pd.testing.assert_frame_equal(messy, before)


@settings(max_examples=80)
@given(
    st.sampled_from(["age", "income", "treat", "y"]),
    st.sampled_from(
        [np.inf, -np.inf, ".", "", "12,5", "n/a", None, pd.NA, pd.NaT, [1], 1j]
    ),
    st.integers(0, 399),
)
def test_one_bad_cell_is_dropped_or_named(name, value, row):
    messy = make_people().astype({name: object})
    messy.at[row, name] = value
    if value is None or value is pd.NA or value is pd.NaT:
        assert_same_fit(
            fit(FORMULA, messy, alpha=1),
            fit(FORMULA, make_people().drop(index=row), alpha=1),
        )
    else:
        with pytest.raises(nawt.InputError, match=name):
            fit(FORMULA, messy, alpha=1)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: {name: d[name].to_numpy() for name in d},
        lambda d: d.to_dict("list"),
        lambda d: {**d.to_dict("series"), "educ": d.educ[::-1]},
        lambda d: d.to_records(index=False),
        lambda d: pl.DataFrame(d.to_dict("list")).cast(
            {"age": pl.Int8, "region": pl.Categorical}
        ),
        lambda d: pa.table(d.to_dict("list")),
        lambda d: d.assign(income=[decimal.Decimal(str(v)) for v in d.income]),
    ],
)
def test_other_containers(convert, people):
    res = fit(FORMULA, convert(people), alpha=1)
    assert_same_fit(res, CLEAN)
    assert_allclose(res.predict(convert(people)), CLEAN.ps)


def test_polars_nulls_and_series(people):
    columns = people.to_dict("list")
    for row, name in enumerate(["age", "region", "treat", "y"]):
        columns[name][row] = None
    frame = pl.DataFrame(columns).cast({"treat": pl.Boolean, "age": pl.Int8})
    assert_same_fit(
        fit(FORMULA, frame, alpha=1, outcome=frame["y"]), fit(FORMULA, people[4:], alpha=1)
    )


def test_a_stata_file(people):
    file = io.BytesIO()
    people.astype({"age": "int8", "educ": "int8", "income": "float32"}).to_stata(file)
    data = pd.read_stata(io.BytesIO(file.getvalue()))
    assert data.age.dtype == np.int8
    assert_same_fit(fit(FORMULA, data, alpha=1), CLEAN)


@pytest.mark.parametrize(
    "spell",
    [
        lambda v: f"{v:.1f}".replace(".", ","),
        lambda v: f"{v:,.0f}",
        lambda v: f"{v:,.0f}".replace(",", "\u00a0"),
        lambda v: f"${v:.2f}",
        lambda v: f"{v:.0f} kr",
        lambda v: f"₹{v:.0f}",
        lambda v: f"EUR {v:.0f}",
        lambda v: str(v),
        lambda v: "." if v < 700 else v,
        lambda v: "." if v < 700 else str(int(v > 1000)),
    ],
)
def test_numbers_stored_as_text_never_become_dummies(spell, people):
    data = people.assign(income=people.income.astype(object).map(spell))
    for formula in (
        "treat ~ income",
        "treat ~ log(income)",
        "treat ~ I(income > 900)",
        "treat ~ .",
    ):
        with pytest.raises(nawt.InputError, match=r"'income'.* such as '.*decimal="):
            fit(formula, data)
    with pytest.raises(nawt.InputError, match="'income' must be numeric"):
        fit("treat ~ age", data, outcome="income")


def test_declared_categories_may_look_numeric(people):
    coded = people.assign(
        region=people.region.map({"east": "01", "north": "02", "south": "03", "west": "04"})
    )
    assert_same_fit(
        fit("treat ~ age + C(region)", coded), fit("treat ~ age + region", people)
    )


def test_dates_are_refused(people):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(people.age * 9 + people.educ, "D")
    for values in (dates, dates.dt.date, dates.astype(str)):
        with pytest.raises(nawt.InputError, match="'day'"):
            fit("treat ~ day", people.assign(day=values))


@pytest.mark.parametrize(
    ("other", "message"), [("East ", "case or spaces"), (".", "marks missing")]
)
def test_suspicious_levels_warn(other, message, people):
    with pytest.warns(nawt.NAWTWarning, match=message):
        fit("treat ~ age + region", people.replace({"region": {"west": other}}))


def test_one_mask_covers_everything(people):
    data = people.assign(w=1.0 + people.educ % 3, site=people.index % 40).set_axis(
        people.index % 9
    )
    holed = data.astype({"treat": float, "age": float, "site": float})
    for row, name in enumerate(["treat", "age", "y", "w", "site"]):
        holed.iloc[row, holed.columns.get_loc(name)] = np.nan
    holed.iloc[5, holed.columns.get_loc("w")] = 0
    subset = np.arange(400) < 380
    formula, cluster = "treat ~ bs(age, df=4)", ("cluster", {"groups": "site"})
    res = fit(formula, holed, *cluster, sample_weights="w", subset=subset, alpha=1)
    assert_same_fit(res, fit(formula, data[6:380], *cluster, sample_weights="w", alpha=1))
    text = flat(res.summary())
    assert "Rows dropped: 26" in text
    assert "20 outside the subset; 1 of zero weight; 5 with missing values" in text
    with pytest.raises(
        nawt.InputError, match=r"'treat' \(1 row\), 'age' \(1 row\), 'w'.*'y'"
    ):
        fit(formula, holed, sample_weights="w", missing="raise")


def test_tests_of_missing_values_drop_the_row(people):
    holed = people.assign(educ=people.educ.where(people.index > 9))
    for term in (
        "I(educ == 12)",
        "I(!(educ > 12))",
        "np.where(educ > 12, 1, 0)",
        "C(educ > 12)",
    ):
        assert_same_fit(
            fit(f"treat ~ age + {term}", holed), fit(f"treat ~ age + {term}", people[10:])
        )
    assert fit("treat ~ age + educ.fillna(12) + educ.isna()", holed).nobs == 400
    assert fit("treat ~ . - educ", holed).nobs == 400


def test_undefined_terms_drop_the_row_and_say_so(people):
    people.loc[:4, "income"] = -1
    for term in (
        "log(income)",
        "I(sqrt(income) > 30)",
        "poly(log(income), 2)",
        "center(log(income))",
        "np.where(log(income) > 7, 1, 0)",
    ):
        with pytest.warns(nawt.NAWTWarning, match="Dropped 5 rows"):
            res = fit(f"treat ~ age + {term}", people)
        assert_same_fit(res, fit(f"treat ~ age + {term}", people[5:]))


def test_lags_never_jump_over_dropped_rows(people):
    with pytest.warns(nawt.NAWTWarning, match="Dropped 1 row"):
        res = fit("treat ~ age + educ.shift()", people)
    assert_same_fit(res, fit("treat ~ age + lag", people.assign(lag=people.educ.shift())))
    with pytest.raises(nawt.InputError, match="neighbouring rows"):
        fit("treat ~ educ.shift()", people, subset=people.age > 20)


def test_rows_of_zero_weight_count_for_nothing(people):
    junk = people[:20].assign(region="moon", treat=7, income=0.0, y=np.inf, w=0)
    data = pd.concat([junk, people.assign(w=2)])
    assert_same_fit(fit(FORMULA, data, alpha=1, sample_weights="w", missing="raise"), CLEAN)


def test_subsets(people):
    data, expected = (
        people.set_axis(people.index[::-1] + 1000),
        fit(FORMULA, people[people.age > 20], alpha=1),
    )
    keep = data.age > 20
    for subset in (
        keep,
        keep[::-1],
        keep.to_numpy(),
        list(keep),
        data.index[keep],
        keep.astype("boolean").where(keep),
    ):
        assert_same_fit(fit(FORMULA, data, alpha=1, subset=subset), expected)
    for subset in (keep.astype(int).to_numpy(), "age > 20", keep.to_numpy()[1:]):
        with pytest.raises(nawt.InputError, match="subset"):
            fit(FORMULA, people, subset=subset)


def test_a_series_is_aligned_by_index_or_refused(people):
    weights = 1.0 + people.educ % 3
    expected = fit(FORMULA, people, sample_weights=weights.to_numpy(), alpha=1)
    assert_same_fit(
        fit(FORMULA, people, sample_weights=weights[::-1], outcome=people.y[::-1], alpha=1),
        expected,
    )
    repeated = people.set_axis(people.index // 2)
    for data, series in (
        (people, weights[1:]),
        (people, weights.set_axis(weights.index + 1)),
        (repeated, weights.set_axis(repeated.index)[::-1]),
        (people.to_dict("list"), weights[::-1]),
    ):
        with pytest.raises(nawt.InputError, match="sample_weights cannot be aligned"):
            fit(FORMULA, data, sample_weights=series)
    x = people[["age"]].assign(const=1)
    assert_same_fit(
        *(
            nawt.NAWT(t, x, outcome=people.y).fit()
            for t in (people.treat, people.treat[::-1])
        )
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("treat ~ log(married)", {}, r"log\(married\) is infinite"),
        ("treat ~ age:I(1 / married)", {}, r"I\(1 / married\) is infinite"),
        ("treat ~ center(log(married))", {}, r"center\(log\(married\)\) is infinite"),
        ("treat ~ I(age * 1e200)", {}, "too large"),
        ("treat ~ age", {"outcome": np.ones(399)}, "outcome has 399 values"),
        ("treat ~ age", {"outcome": np.ones((400, 2))}, "outcome must hold one value"),
        ("treat ~ age", {"outcome": "Y"}, "outcome='Y'.*Did you mean 'y'"),
        ("treat ~ age", {"sample_weights": np.full(400, -1)}, "sample_weights is negative"),
        ("treat ~ age", {"sample_weights": np.zeros(400)}, "sample_weights is zero"),
        (
            "treat ~ age",
            {"sample_weights": np.full(400, np.inf)},
            "sample_weights is infinite",
        ),
        ("treat ~ age", {"outcome": np.full(400, np.nan)}, "No rows are left.*'outcome'"),
    ],
)
def test_errors_name_the_source(formula, options, message, people):
    with pytest.raises(nawt.InputError, match=message):
        fit(formula, people, **options)


def test_ambiguous_frames(people):
    with pytest.raises(nawt.InputError, match="2 columns named 'age'"):
        fit("treat ~ age", people.rename(columns={"educ": "age"}))
    with pytest.raises(nawt.InputError, match="Column 'age' has 3 values"):
        fit("treat ~ age", {"treat": [0, 1], "age": [1, 2, 3]})
    with pytest.raises(nawt.InputError, match="data must be"):
        fit("treat ~ age", "people.csv")
    with pytest.warns(nawt.NAWTWarning, match="no constant"):
        nawt.NAWT(people.treat, people[["age"]])


def test_missing_values_after_the_fit_are_errors(people):
    people["y2"] = people.y.where(people.index != people.treat.idxmin())
    with pytest.raises(
        nawt.InputError, match="'y2' is NaN on 1 row that 'treat' marks as observed"
    ):
        fit("treat ~ age", people, estimand="AO", outcome="y2")
    res = fit("treat ~ age", people)
    with pytest.raises(nawt.InputError, match="'y2' is missing on 1 row.*outcome='y2'"):
        res.effect("y2")
    with pytest.raises(nawt.InputError, match="'y2'.*covariates cannot drop rows"):
        res.effect(estimator="aipw", covariates="y2")
    with pytest.raises(nawt.InputError, match="'y2'.*addcov cannot drop rows"):
        res.balance("I(y2 > 0)")


def test_later_changes_to_the_frame_do_not_reach_the_fit(people):
    res = fit(FORMULA, people, alpha=1)
    for name, column in people.sort_values("income").items():
        people[name] = column.array
    people.index = people.index[::-1]
    people["y"] = 0.0
    assert_same_effect(res.effect("educ"), CLEAN.effect("educ"))
    assert_same_effect(res.effect(estimator="ht"), CLEAN.effect(estimator="ht"))


def test_later_edits_to_cells_do_not_reach_what_the_model_has_read(people):
    """Under pandas 2 the model's frame shares these cells with the user's."""
    res = fit(FORMULA, people, alpha=1)
    for name, column in people.sort_values("income").items():
        people.loc[:, name] = column.to_numpy()
    assert_same_fit(res.model.fit(), CLEAN)
    assert_same_effect(res.effect(estimator="aipw"), CLEAN.effect(estimator="aipw"))


def test_predict_on_new_rows(people):
    new = people[:4].assign(region=["west", "west", None, "west"]).set_axis(list("dcba"))
    scores = CLEAN.predict(new.drop(columns=["treat", "y"]))
    assert scores.index.equals(new.index)
    assert list(scores.isna()) == [False, False, True, False]
    assert_allclose(scores["d"], CLEAN.predict(people.assign(region="west"))[0])
    with pytest.raises(nawt.InputError, match="region has the value 'moon'"):
        CLEAN.predict(new.assign(region="moon"))
    with pytest.raises(nawt.InputError, match="no column 'age'"):
        CLEAN.predict(new.drop(columns="age"))


def test_a_term_is_evaluated_once_however_many_rows_it_drops(people):
    with pytest.warns(nawt.NAWTWarning, match="Dropped"):
        res = fit("treat ~ age + log(scale(income) + 1)", people)
    z = (people.income - people.income.mean()) / people.income.std(ddof=0)
    assert_same_fit(res, fit("treat ~ age + log(z + 1)", people.assign(z=z)[z > -1]))


def test_index_levels_are_matched_by_name(people):
    data = people.set_axis(
        pd.MultiIndex.from_product([range(20)] * 2, names=["from", "to"])
    )
    assert_same_fit(fit(FORMULA, data, alpha=1, outcome=data.y.swaplevel()), CLEAN)


def test_a_short_series_never_cuts_a_dict_short(people):
    with pytest.raises(nawt.InputError, match="of one length"):
        fit(FORMULA, {"part": people.age[:100], **people})


def test_subsets_that_may_not_be_labels(people):
    with pytest.raises(nawt.InputError, match="0/1 marker"):
        fit(FORMULA, people.set_axis(people.index % 2), subset=people.married.to_numpy())
    with pytest.warns(nawt.NAWTWarning, match="not the rows' positions"):
        nawt.from_formula(FORMULA, people[::-1], subset=np.arange(300))


def test_columns_changed_or_added_after_the_fit(people):
    res = fit("treat ~ age", people)
    people["income"], people["new"] = np.log(people.income), people.y
    with pytest.warns(nawt.NAWTWarning, match="'income' has changed"):
        res.effect("income")
    with pytest.raises(nawt.InputError, match=r"added after.*data\['new'\]"):
        res.effect("new")
    assert_same_effect(res.effect(people["new"]), res.effect())


def test_many_numeric_labels_are_refused_even_as_a_categorical(people):
    with pytest.raises(nawt.InputError, match="looks numeric"):
        fit(
            "treat ~ pay",
            people.assign(pay=(people.income // 10).map("{},5".format).astype("category")),
        )
    bands = people.assign(
        band=np.select([people.age < 30, people.age > 45], ["<30", ">45"], "30-45")
    )
    assert len(fit("treat ~ band", bands).params) == 3


def test_unused_polars_columns_of_any_type(people):
    frame = pl.DataFrame(people.to_dict("list")).with_columns(pair=pl.struct("age", "educ"))
    assert_same_fit(fit(FORMULA, frame, alpha=1), CLEAN)
