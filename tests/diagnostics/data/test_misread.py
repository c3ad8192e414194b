"""Data that can be read, but probably not as the user meant, gets a word from every model."""

import io

import numpy as np
import pandas as pd
import pytest

from dynrd import DataError, DynamicRD, FormulaError, OneStepRD, RecursiveRD, build_panel, datasets
from tests.helpers import POOLED, assert_same, fit, refused
from tests.messages import MODELS, codes_of, raised, said_of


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
    "a few rows coded 0": (filled(0), "placeholder-value"),
    "a few rows coded -99": (filled(-99), "placeholder-value"),
    "zeros that count as passes": (
        lambda d: filled(0)(d).eval("approve = vote_margin >= 0"),
        "placeholder-value",
    ),
    "a margin carried forward": (carried, "carried-forward"),
    "a treatment that stays on": (
        lambda d: d.assign(approve=d.approve.where(d.vote_margin.notna()).ffill()),
        "treated-without-vote",
    ),
    "an outcome only at votes": (
        lambda d: d.assign(price=d.price.where(d.vote_margin.notna())),
        "outcome-only-at-votes",
    ),
    "an unrelated running variable": (
        lambda d: d.assign(vote_margin=d.vote_margin * 0 + np.sin(d.index)),
        "cutoff-mismatch",
    ),
    "a fuzzy design": (
        lambda d: d.assign(approve=d.approve ^ (d.vote_margin.notna() & (d.district % 6 == 0))),
        "cutoff-mismatch",
    ),
    "the period first": (lambda d: unnamed(d, "year", "district"), "reversed-index"),
    "the period before named units": (
        lambda d: unnamed(d.assign(district="d" + d.district.astype(str)), "year", "district"),
        "reversed-index",
    ),
    "a row number": (
        lambda d: d.rename(columns={"district": "who"}).assign(id=d.index),
        "unit-is-row-number",
    ),
    "two-digit years": (lambda d: d.assign(year=(d.year + 92) % 100), "irregular-periods"),
    "years of two forms": (
        lambda d: d.assign(year=d.year + 92 + 1900 * (d.year > 7)),
        "irregular-periods",
    ),
    "school years as codes": (
        lambda d: d.assign(year=(d.year + 92) % 100 * 100 + (d.year + 93) % 100),
        "irregular-periods",
    ),
    "three terms": (terms(1, 4, 9), "irregular-periods"),
    "two uneven terms": (terms(2, 10), "irregular-periods"),
    "every fourth number unused": (
        lambda d: d.assign(year=d.year + d.year // 3),
        "irregular-periods",
    ),
    "Excel's dates": (lambda d: d.assign(year=33_000 + 1461 * d.year // 4), "sparse-periods"),
    "semicolons": (lambda d: from_csv(d, sep=";"), "sep=';'"),
    "decimal commas": (lambda d: from_csv(d.fillna(0.5), sep=";", decimal=","), "sep=';'"),
    "points for thousands": (
        lambda d: from_csv(
            d.assign(price=[f"{1200 + 400 * y:,.0f}".replace(",", ".") for y in d.price])
        ),
        "thousands-separator",
    ),
    "tabs": (lambda d: from_csv(d, sep="\t"), r"sep='\t'"),
    "spaces": (lambda d: from_csv(d.fillna(0), sep=" "), "sep="),
    "a title in a sheet": (lambda d: from_csv(d, "Bonds,,,,,\n,,,,,\n"), "header=2"),
    "a title line": (lambda d: from_csv(d, "School bond votes\n"), "header=1"),
}
"""Each fault, with its code or, if no model accepts it, some words of the error."""
REFUSALS = {
    "a few rows coded 0": "is exactly 0.0",
    "a few rows coded -99": "held=",
    "an outcome only at votes": "missing in the rows with no vote",
    "an unrelated running variable": "does not decide the treatment",
    "a fuzzy design": "fuzzy design",
    "the period first": "unit='unit'",
    "the period before named units": "unit='unit'",
    "a row number": "'id' was guessed",
    "school years as codes": "four digits",
    "three terms": "rank(method='dense')",
    "two uneven terms": "rank(method='dense')",
    "every fourth number unused": "rank(method='dense')",
    "Excel's dates": "1899-12-30",
}
"""Words of the error, for the faults that only some models refuse."""


@pytest.mark.parametrize("cls", [DynamicRD, OneStepRD, RecursiveRD])
@pytest.mark.parametrize("name", FAULTS)
def test_every_model_speaks(data, cls, name):
    change, expected = FAULTS[name]
    data = change(data.query("district <= 150"))
    try:
        found = codes_of(data, cls=cls, window=(0, 1))
    except (DataError, FormulaError) as error:
        assert REFUSALS.get(name, expected) in str(error)
    else:
        assert expected in found


@pytest.mark.parametrize("cls", MODELS[:3])
def test_clean_data_is_quiet(data, cls):
    assert not said_of(datasets.load_referenda(), cls=cls)
    assert not said_of(unnamed(data, "district", "year"), cls=cls)


def test_rounding_and_uncontested_seats_are_no_fillers(data):
    rounded = data.assign(vote_margin=(20 * data.vote_margin).round())
    assert not said_of(rounded, cls=OneStepRD)
    formula = "score ~ democrat | demvoteshare"
    model = DynamicRD.from_formula(formula, datasets.load_house(), cutoff=0.5)
    assert not model._dataset.diagnostics


def test_a_regression_finds_thresholds_among_the_covariates(data):
    data["threshold"] = np.array([50, 55, 66.7])[data.district % 3]
    data["share"] = data.threshold + 100 * data.vote_margin
    assert "cutoff-mismatch" in codes_of(data, "price ~ approve | share", OneStepRD)
    assert not said_of(data, "price ~ approve | share", OneStepRD, cutoff="threshold")
    for term in ("threshold", "C(threshold)"):
        assert not said_of(data, f"price ~ approve + {term} | share", OneStepRD)


def test_held_is_not_offered_once_it_is_given(data):
    data = filled(0)(data)
    for held in (None, data.vote_margin.notna()):
        (found,) = raised(OneStepRD.from_formula(POOLED, data, held=held).fit)
        assert found.code == "placeholder-value"
        assert ("held=" in found.remedy) == (held is None)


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


@pytest.mark.parametrize("cutoff", [0, "threshold"])
def test_a_column_of_thresholds_is_advised_only_if_none_was_given(data, cutoff):
    wrong = data.vote_margin.notna() & (data.index % 8 == 0)
    data = data.assign(approve=data.approve.mask(wrong, 1 - data.approve), threshold=0.0)
    votes = data.dropna(subset="vote_margin").drop(columns="price")
    keys = {"unit": "district", "time": "year", "running": "vote_margin", "treatment": "approve"}
    outcomes = data[["district", "year", "price"]]
    found = [
        *raised(lambda: OneStepRD.from_formula(POOLED, data, cutoff=cutoff).fit()),
        *raised(build_panel, outcomes, pd.concat([votes, votes[:1]]), cutoff=cutoff, **keys),
    ]
    remedies = {each.code: each.remedy for each in found}
    for code in ("cutoff-mismatch", "uncertain-best-vote"):
        assert ("cutoff=" in remedies[code]) == (cutoff == 0)


@pytest.mark.parametrize("cls", MODELS[1:])
@pytest.mark.parametrize("n_lost", [1, 60])
def test_a_regression_names_the_column_that_marks_passes_without_a_tally(data, cls, n_lost):
    held = data.vote_margin.notna().astype(int)
    lost = data.index.isin(data.index[data.approve == 1][:n_lost])
    data = data.assign(held=held, n_votes=held, vote_margin=data.vote_margin.mask(lost))
    found = raised(lambda: cls.from_formula(POOLED, data).fit())
    (remedy,) = (each.remedy for each in found if each.code == "treated-without-vote")
    assert 'held="held"' in remedy
    assert "treated-without-vote" not in codes_of(data, cls=cls, held="held")
