"""Data in any accepted format gives the same result as the tidy frame."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from dynrd import DynamicRD
from tests.helpers import COHORTS, POOLED, assert_same, at, fit, flat, warned


def with_blank_rows(data):
    return pd.concat([data, pd.DataFrame(np.nan, range(3), data.columns)])


def read_only(data):
    arrays = {name: data[name].to_numpy(copy=True) for name in data}
    for array in arrays.values():
        array.flags.writeable = False
    return pd.DataFrame(arrays, copy=False)


def dates(data, month_day="-01-01"):
    return pd.to_datetime((1990 + data.year).astype(str) + month_day)


def any_day(data):
    return dates(data) + pd.to_timedelta(data.district * data.year % 365, unit="D")


FRAMES = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "repeated index": lambda d: d.set_axis(np.arange(len(d)) % 7),
    "string index": lambda d: d.set_axis([f"r{-i}" for i in d.index]),
    "panel index": lambda d: d.set_index(["district", "year"]).iloc[::-1],
    "panel index and columns": lambda d: d.set_index(["district", "year"], drop=False),
    "time first in the index": lambda d: d.set_index(["year", "district"]),
    "unit second in the index": lambda d: d.set_index(["year", "district"]).rename_axis(
        ["t", "district"]
    ),
    "sparse": lambda d: d.astype(pd.SparseDtype(float)),
    "arrow dictionary": lambda d: d.astype({"district": str}).astype(
        {"district": pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))}
    ),
    "polars with a struct": lambda d: pl.from_pandas(d).with_columns(
        pl.struct("year", "price").alias("both")
    ),
    "unnamed panel index": lambda d: d.set_index(["district", "year"]).rename_axis([None, None]),
    "unit in the index": lambda d: d.set_index("district"),
    "extra columns": lambda d: d.join(
        pd.DataFrame(1, d.index, [0, ("a", "b"), "lag", "np", "C", "tau", "", "a|b"])
    ),
    "other usual names": lambda d: d.rename(columns={"district": "School_ID", "year": "PERIOD"}),
    "time from the cohort": lambda d: d.drop(columns="year").rename(columns={"cohort": "time"}),
    "a second unit name": lambda d: d.assign(state=d.district % 5),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "text": lambda d: d.astype(object).map(str),
    "string dtype": lambda d: d.astype(object).map(str).astype("string"),
    "categoricals": lambda d: d.astype("category"),
    "read-only": read_only,
    "polars": lambda d: pl.from_pandas(d),
    "dict": lambda d: d.to_dict("list"),
    "blank rows": with_blank_rows,
    "rows of spaces": lambda d: with_blank_rows(d.astype(object)).fillna(" "),
}
COLUMNS = {
    "approve": {
        "float": lambda d: d.approve.astype(float),
        "bool": lambda d: d.approve == 1,
        "boolean with NA": lambda d: (d.approve == 1).astype("boolean").mask(d.vote_margin.isna()),
        "Int64 with NA": lambda d: d.approve.astype("Int64").mask(d.vote_margin.isna()),
        "int8": lambda d: d.approve.astype("int8"),
        "unused levels": lambda d: pd.Categorical(
            d.approve.map({0: "no", 1: "yes"}), ["?", "yes", "no"]
        ),
        **{
            f"{yes}/{no}": lambda d, labels=(no, yes): d.approve.map(dict(enumerate(labels))).mask(
                d.vote_margin.isna()
            )
            for yes, no in [
                ("Yes", "no "),
                ("TRUE", "false"),
                (" pass", "FAIL"),
                ("P", "F"),
                ("win", "Loss"),
                ("Approved", "rejected"),
            ]
        },
    },
    "district": {
        "leading zeros": lambda d: d.district.map("{:06d}".format),
        "only leading zeros apart": lambda d: (
            (d.district // 2).astype(str).radd(np.where(d.district % 2, "0", "").astype(object))
        ),
        "accents and NA": lambda d: ("Évian " + d.district.astype(str)).mask(d.district == 1, "NA"),
        "int16": lambda d: (d.district * 150 - 30_000).astype("int16"),
        "huge": lambda d: d.district + 2**62,
        "unused levels": lambda d: pd.Categorical(d.district, range(500, -1, -1)),
    },
    "year": {
        "through zero": lambda d: d.year - 7,
        "int8 at its limits": lambda d: (d.year * 19 - 140).astype("int8"),
        "unsigned": lambda d: d.year.astype("uint8"),
        "float": lambda d: d.year + 1990.0,
        "text": lambda d: (d.year + 1990).astype(str),
        "every second year": lambda d: 1990 + 2 * d.year,
        "datetime": dates,
        "any day": any_day,
        "zoned": lambda d: dates(d).dt.tz_localize("Asia/Tokyo"),
        "date objects": lambda d: any_day(d).dt.date,
        "iso text": lambda d: any_day(d).dt.strftime("%Y-%m-%d"),
        "day first": lambda d: any_day(d).dt.strftime("%d/%m/%Y"),
        "yearly Period": lambda d: dates(d).dt.to_period("Y"),
        "quarterly Period": lambda d: pd.period_range("1999Q3", periods=15, freq="Q")[d.year],
        "month ends": lambda d: pd.period_range("1999-11", periods=15, freq="M").end_time[d.year],
        "weeks": lambda d: pd.date_range("1999-12-01", periods=15, freq="7D")[d.year],
        "days": lambda d: pd.date_range("1999-12-25", periods=15)[d.year],
        "school years": lambda d: [f"{1990 + y}-{(91 + y) % 100:02d}" for y in d.year],
    },
}
SPELLINGS = {
    "plain": "{:.2f}".format,
    "spaces": " {:.2f} ".format,
    "percent": "{:.2f}%".format,
    "dollars": "${:,.2f}".format,
    "decimal comma": lambda value: f"{value:.2f}".replace(".", ","),
    "european": lambda value: f"{value:,.2f} €".translate(str.maketrans(",.", ".,")),
}


@pytest.mark.parametrize("name", FRAMES)
def test_frames(data, clean, name):
    assert_same(fit(FRAMES[name](data)), clean)


@pytest.mark.parametrize(
    ("column", "name"), [(column, name) for column in COLUMNS for name in COLUMNS[column]]
)
def test_columns(data, clean, column, name):
    res = fit(data.assign(**{column: COLUMNS[column][name](data)}))
    assert_same(res, clean)
    assert "Warning" not in str(res.summary())


@pytest.mark.parametrize("name", COLUMNS["year"])
def test_any_kind_of_period_is_a_cohort(data, name):
    res = fit(data.assign(year=COLUMNS["year"][name](data)), POOLED + " + year", window=(0, 1))
    assert_same(res, fit(data, COHORTS, window=(0, 1)))


def test_the_cohort_column_is_the_time_if_there_is_no_other(data):
    assert_same(fit(data.drop(columns="year"), COHORTS), fit(data, COHORTS))


def test_a_unit_of_several_columns(data, clean):
    data = data.assign(
        state=(data.district % 7).map("abcdefg".__getitem__), district=data.district // 7
    )
    assert_same(fit(data, unit=["state", "district"]), clean)


def test_float32_is_computed_in_float64(data):
    narrow = data.astype("float32")
    assert_same(fit(narrow), fit(narrow.astype(float)))


def test_small_integers_do_not_overflow(data):
    data["price"] = (data.price * 60).clip(-127, 127).round()
    assert_same(fit(data.astype({"price": "int8"})), fit(data))
    formula = "I(price * price) ~ approve | vote_margin"
    assert_same(fit(data.astype({"price": "int8"}), formula), fit(data, formula))


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(
    "formula", [POOLED, "I(price / 2) ~ approve + lag(price, 4) | vote_margin"]
)
def test_numbers_as_text(data, spelling, formula):
    data["price"] = (2000 + 900 * data.price).round(2)
    text = data.price.map(SPELLINGS[spelling])
    for offset, missing in enumerate(["", ".", "NA", "n/a"]):
        data.loc[offset::97, "price"], text[offset::97] = np.nan, missing
    assert_same(fit(data.assign(price=text), formula), fit(data, formula))


def test_thousands_beside_smaller_numbers(data):
    data["price"] = (1000 + 200 * data.price).round()
    assert_same(fit(data.assign(price=data.price.map("{:,.0f}".format))), fit(data))


def test_a_share_from_counts_in_text(data):
    data["yes"] = (1000 + 1000 * data.vote_margin).round()
    data = data.assign(no=2000 - data.yes, share=data.yes / 2000)
    text = data.assign(**{name: data[name].map("{:,.0f}".format) for name in ("yes", "no")})
    expected = fit(data, "price ~ approve | share", cutoff=0.5)
    assert_same(fit(text, "price ~ approve | I(yes / (yes + no))", cutoff=0.5), expected)


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e12, 0), (1, 1e6), (-1, 50)])
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC3", "p": 2, "time_effects": True}])
def test_units_of_measure(data, scale, shift, options):
    expected, rtol = fit(data, **options), 1e-6 if shift > 100 else 1e-9
    assert_same(
        fit(data.assign(price=data.price * scale + shift), **options), expected, scale, rtol
    )
    moved = data.assign(vote_margin=data.vote_margin * scale + shift)
    assert_same(fit(moved, cutoff=shift, **options), expected, rtol=rtol)


def test_thresholds_that_differ_and_rows_coded_zero(data, clean):
    data = data.assign(held=data.vote_margin.notna(), threshold=np.where(data.year % 2, 55, 66.7))
    data["share"] = data.threshold + 100 * data.vote_margin
    data.loc[~data.held, ["share", "threshold"]] = 0
    assert_same(fit(data, "price ~ approve | share", cutoff="threshold", held="held"), clean)


def test_terms_are_python_with_the_caller_s_names(data, clean):
    def double(values):
        return 2 * values

    data = data.rename(columns={"vote_margin": "a|b ~c"}).assign(won=data.approve == 1, never=False)
    model = DynamicRD.from_formula('double(price) ~ 1 + I(won | never) | Q("a|b ~c")', data)
    assert_same(model.fit(), clean, 2)
    assert_same(
        fit(data.assign(price=np.exp(data.price)), 'np.log(price) ~ won | Q("a|b ~c")'), clean
    )


def test_lag_follows_the_unit_and_the_period_not_the_row(data):
    data = data.sample(frac=0.97, random_state=0)
    expected = fit(
        data.assign(earlier=at(data, "price", -4)), "price ~ approve + earlier | vote_margin"
    )
    assert_same(fit(data, "price ~ approve + lag(price, n=4) | vote_margin"), expected)


def test_categorical_covariates_equal_their_dummies(data):
    data["region"] = np.array(["north", "south", "east"])[data.district % 3]
    data = data.join(pd.get_dummies(data.region, dtype=float))
    expected = fit(data, "price ~ approve + north + east | vote_margin")
    for term in ("region", "C(region)", "C(district % 3)"):
        assert_same(fit(data, f"price ~ approve + {term} | vote_margin"), expected)


def test_the_frame_is_not_changed_and_nothing_is_printed_or_warned(data, capsys):
    data = FRAMES["shuffled"](data).assign(approve=COLUMNS["approve"]["P/F"])
    before = data.copy(deep=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = fit(data, weights="district", time_effects=True)
        res.summary(), res.test_common_trends(), res.test_density(), res.t_test("tau[0]")
    pd.testing.assert_frame_equal(data, before)
    assert capsys.readouterr() == ("", "")


def test_changing_the_frame_afterwards_changes_no_fit(data, clean):
    model = DynamicRD.from_formula(POOLED, data)
    data.loc[:, ["price", "vote_margin"]] = 0.0
    assert_same(model.fit(), clean)


def test_each_of_several_problems_has_its_own_warning(data):
    data = data.assign(
        vote_margin=(np.floor(data.vote_margin * 50) + 0.5) / 50,
        year=20011 + 10 * ((data.year - 1) // 4) + (data.year - 1) % 4,
        state=data.district % 9,
        one=1,
    )
    codes = [
        "dropped-cohort",
        "dropped-covariates",
        "mass-points",
        "few-clusters",
        "irregular-periods",
    ]
    options = {
        "cov_type": "cluster",
        "cov_kwds": {"groups": "state"},
        "window": (0, 1),
        "lookback": 0,
    }
    warned(
        data,
        *codes,
        formula="price ~ approve + one | vote_margin + cohort",
        min_obs=8,
        **options,
    )


def test_an_undefined_term_gives_a_dynrd_warning(data):
    res = warned(
        data.assign(price=data.price + 1),
        "undefined-term",
        formula="np.log(price) ~ approve | vote_margin",
    )
    assert "np.log(price)" in flat(res.summary())


def test_polars_dates_keep_their_zone(data):
    data["year"] = dates(data).dt.tz_localize("Europe/Rome")
    assert fit(pl.from_pandas(data), cohorts=2).cells.index[0][0].startswith("1994")


def test_arrays_follow_the_order_of_the_series_beside_them(data, clean):
    data = data.sort_values(["year", "district"])
    unit = [data.district % 7, data.district // 7]
    model = DynamicRD(
        data.price.to_numpy(), data.approve, data.vote_margin, unit=unit, time=data.year
    )
    assert_same(model.fit(), clean)
