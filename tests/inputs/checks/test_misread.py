"""Data that can be read, but probably not as the user meant, gets a word from every model."""

import io

import numpy as np
import pandas as pd
import pytest

from dynrd import DynamicRD, OneStepRD, RecursiveRD, datasets
from tests.helpers import POOLED, assert_same, fit, refused
from tests.messages import MODELS, said_of


def filled(value):
    return lambda d: d.assign(
        vote_margin=d.vote_margin.mask(d.vote_margin.isna() & (d.index % 25 == 0), value)
    )


def carried(data):
    columns = data[["vote_margin", "approve"]].where(data.vote_margin.notna())
    return data.assign(**columns.groupby(data.district).ffill(limit=1))


def from_csv(data, before="", **options):
    return pd.read_csv(io.StringIO(before + data.to_csv(index=False, **options)))


def unnamed(data, *levels):
    return data.set_index(list(levels)).rename_axis([None, None])


def terms(*months):
    def change(data):
        year, term = divmod(data.year, len(months))
        month = np.array(months)[term]
        return data.assign(year=pd.to_datetime({"year": 2000 + year, "month": month, "day": 10}))

    return change


FAULTS = {
    "a few rows coded 0": (filled(0), "is exactly 0.0"),
    "a few rows coded -99": (filled(-99), "held="),
    "zeros that count as passes": (
        lambda d: filled(0)(d).eval("approve = vote_margin >= 0"),
        "is exactly 0.0",
    ),
    "a margin carried forward": (carried, "term of office"),
    "a treatment that stays on": (
        lambda d: d.assign(approve=d.approve.where(d.vote_margin.notna()).ffill()),
        "with no vote",
    ),
    "an outcome only at votes": (
        lambda d: d.assign(price=d.price.where(d.vote_margin.notna())),
        "missing in the rows with no vote",
    ),
    "an unrelated running variable": (
        lambda d: d.assign(vote_margin=d.vote_margin * 0 + np.sin(d.index)),
        "does not decide the treatment",
    ),
    "a fuzzy design": (
        lambda d: d.assign(approve=d.approve ^ (d.vote_margin.notna() & (d.district % 6 == 0))),
        "fuzzy design",
    ),
    "the period first": (lambda d: unnamed(d, "year", "district"), "unit='unit'"),
    "the period before named units": (
        lambda d: unnamed(d.assign(district="d" + d.district.astype(str)), "year", "district"),
        "unit='unit'",
    ),
    "a row number": (
        lambda d: d.rename(columns={"district": "who"}).assign(id=d.index),
        "'id' was guessed to be the unit",
    ),
    "two-digit years": (lambda d: d.assign(year=(d.year + 92) % 100), "four digits"),
    "years of two forms": (lambda d: d.assign(year=d.year + 92 + 1900 * (d.year > 7)), "jump"),
    "school years as codes": (
        lambda d: d.assign(year=(d.year + 92) % 100 * 100 + (d.year + 93) % 100),
        "four digits",
    ),
    "three terms": (terms(1, 4, 9), "regular holes"),
    "two uneven terms": (terms(2, 10), "regular holes"),
    "every fourth number unused": (lambda d: d.assign(year=d.year + d.year // 3), "regular holes"),
    "Excel's dates": (lambda d: d.assign(year=33_000 + 1461 * d.year // 4), "1899-12-30"),
    "semicolons": (lambda d: from_csv(d, sep=";"), "sep=';'"),
    "decimal commas": (lambda d: from_csv(d.fillna(0.5), sep=";", decimal=","), "sep=';'"),
    "points for thousands": (
        lambda d: from_csv(
            d.assign(price=[f"{1200 + 400 * y:,.0f}".replace(",", ".") for y in d.price])
        ),
        "thousands='.'",
    ),
    "tabs": (lambda d: from_csv(d, sep="\t"), r"sep='\t'"),
    "spaces": (lambda d: from_csv(d.fillna(0), sep=" "), "sep="),
    "a title in a sheet": (lambda d: from_csv(d, "Bonds,,,,,\n,,,,,\n"), "header=2"),
    "a title line": (lambda d: from_csv(d, "School bond votes\n"), "header=1"),
}


@pytest.mark.parametrize("cls", [DynamicRD, OneStepRD, RecursiveRD])
@pytest.mark.parametrize("name", FAULTS)
def test_every_model_speaks(data, cls, name):
    change, fragment = FAULTS[name]
    assert fragment in said_of(change(data.query("district <= 150")), cls=cls, window=(0, 1))


@pytest.mark.parametrize("cls", MODELS[:3])
def test_clean_data_is_quiet(data, cls):
    assert not said_of(datasets.load_referenda(), cls=cls)
    assert not said_of(unnamed(data, "district", "year"), cls=cls)


def test_rounding_and_uncontested_seats_are_no_fillers(data):
    rounded = data.assign(vote_margin=(20 * data.vote_margin).round())
    assert not said_of(rounded, cls=OneStepRD)
    formula = "score ~ democrat | demvoteshare"
    assert not DynamicRD.from_formula(formula, datasets.load_house(), cutoff=0.5)._dataset.cautions


def test_a_regression_finds_thresholds_among_the_covariates(data):
    data["threshold"] = np.array([50, 55, 66.7])[data.district % 3]
    data["share"] = data.threshold + 100 * data.vote_margin
    assert "cutoff=" in said_of(data, "price ~ approve | share", OneStepRD)
    assert not said_of(data, "price ~ approve | share", OneStepRD, cutoff="threshold")
    for term in ("threshold", "C(threshold)"):
        assert not said_of(data, f"price ~ approve + {term} | share", OneStepRD)


def test_held_is_not_offered_once_it_is_given(data):
    data = filled(0)(data)
    text = said_of(data, cls=OneStepRD, held=data.vote_margin.notna())
    assert "is exactly 0.0" in text
    assert "held=" not in text


def test_two_columns_of_clusters(data):
    both = data[["district", "year"]]
    for groups in (["district", "year"], both, both.to_numpy(), [data.district, data.year]):
        with refused("2 columns", "two-way"):
            fit(data, cov_type="cluster", cov_kwds={"groups": groups})
    one, listed = (
        fit(data, cov_type="cluster", cov_kwds={"groups": g}) for g in ("year", ["year"])
    )
    assert_same(listed, one)


@pytest.mark.parametrize("labels", [("Struck", "Upheld"), ("Upheld", "Struck")])
def test_no_unknown_label_is_offered_as_yes(data, labels):
    text = said_of(data.assign(approve=np.array(labels)[data.approve]), POOLED)
    assert 'I(approve == "...")' in text
