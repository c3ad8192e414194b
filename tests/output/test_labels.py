"""A label changes the name that it is for, and nothing else."""

import warnings

import pytest

from dynrd import DynamicRD
from tests.helpers import fit, flat, refused

YEARS = {0: "Now", 1: "Next", 2: "After"}


def lines(groups, labels, **options):
    return groups.summary(labels=labels, **options).as_csv().splitlines()


def row_labels(found):
    return [line.split(",")[0] for line in found[2:8:2]]


def test_numbers_name_horizons_but_never_true_and_false(data):
    flags = fit(data, window=(0, 2)).by("I(district % 2 == 1)")
    assert lines(flags, YEARS)[1] == lines(flags, None)[1]
    assert row_labels(lines(flags, YEARS)) == list(YEARS.values())
    assert lines(flags, {0: "Now", 1: "Next"})[1] == lines(flags, None)[1]
    assert lines(flags, {False: "Even", True: "Odd", 2: "After"})[1].endswith("Even,Odd")
    with refused("'tau[0]'"):
        lines(flags, YEARS, horizons=[1, 2])


def test_numbers_that_could_name_groups_or_horizons_are_flagged(data):
    numbers = fit(data.assign(odd=data.district % 2), window=(0, 2)).by("odd")
    with pytest.warns(UserWarning, match=r"0 and 1 could name .* 'tau\[2\]'") as caught:
        assert row_labels(lines(numbers, YEARS)) == list(YEARS.values())
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = lines(numbers, {0: "Even", 1: "Odd", "tau[2]": "After"})
    assert found[1] == ",Even,Odd"
    assert row_labels(found) == ["tau[0]", "tau[1]", "After"]


@pytest.mark.parametrize("name", ["effects", "Treatment", "Average", "pooled"])
def test_an_outcome_named_like_our_words_leaves_them_alone(data, name):
    res = fit(data.rename(columns={"price": name}), f"{name} ~ approve | vote_margin")
    plain = flat(res.summary())
    assert flat(res.summary(labels={name: "Rent"})) == plain.replace(
        f"Outcome: {name}", "Outcome: Rent"
    )


def test_an_outcome_named_like_a_row_leaves_the_row_alone(data):
    fits = fit(data.assign(Votes=2 * data.price), "price + Votes ~ approve | vote_margin")
    found = lines(fits, {"Votes": "Turnout"})
    assert found[1] == ",price,Turnout"
    assert any(line.startswith("Votes,") for line in found)


def test_labels_reach_titles_and_notes(data):
    data = data.assign(size=1 + data.district % 7, county=data.district // 4)
    options = {"weights": "size", "cov_type": "cluster", "cov_kwds": {"groups": "county"}}
    fits = fit(data, "price + I(price*2) ~ approve | vote_margin", window=(0, 1), **options)
    notes = fits.summary(labels={"size": "enrollment", "county": "region"}).extra_txt
    assert "The weights are enrollment." in notes
    assert "clustered by region" in notes
    bounds = flat(fits["price"].trend_bounds([0]).summary(labels={"price": "rent"}))
    assert "intervals for rent," in bounds
    assert "The effect on rent," in bounds


def test_every_option_takes_an_outcome_as_it_was_typed(data):
    formula = "price + I(price*2) ~ approve | vote_margin"
    model = DynamicRD.from_formula(formula, data, window=(0, 0))
    fits = model.fit()
    typed = "I(price*2)"
    summary = fits.summary(digits={typed: 1}, labels={typed: "Twice"}, rows={"Own": {typed: "Yes"}})
    found = summary.as_csv().splitlines()
    assert found[1] == ",price,Twice"
    assert found[2].endswith(f",{fits[typed].params.iloc[0]:.1f}")
    assert "Own,,Yes" in found
    assert fits.plot(labels={typed: "Twice"}).axes[1].get_title() == "Twice"
    assert "Twice" in str(model.fit_bias_aware(smoothness=1).summary(labels={typed: "Twice"}))
