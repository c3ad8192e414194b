"""Rows for the schools of a district: the error message, and whether its remedies work."""

import re

import numpy as np
import pandas as pd
import pytest

from dynrd import build_panel, simulate
from tests.helpers import assert_same, fit
from tests.messages import said, said_of

KEYS = {"unit": "district", "time": "year"}
NESTED = {"unit": ["district", "school"], "cov_type": "cluster", "cov_kwds": {"groups": "district"}}


def schools(data, sizes):
    rows = data.loc[data.index.repeat(sizes)].reset_index(drop=True)
    return rows.assign(school=rows.groupby(["district", "year"]).cumcount())


def test_members_of_a_unit_are_told_from_copies_and_from_several_votes(data, clean):
    votes, members = data.dropna().drop(columns="price"), schools(data, 3)
    outcomes = members[["district", "year", "school", "price"]]
    built = said(build_panel, outcomes, votes, running="vote_margin", **KEYS)
    for text in (said_of(members, **KEYS), built):
        assert "sub-units" in text
        assert "cov_kwds={'groups': 'district'}" in text
    assert "pupils or sales" in said_of(members)
    call = re.search(r"data\.groupby.*?True\)", said_of(members, **KEYS))[0]
    assert_same(fit(eval(call, {"data": members}), **KEYS), clean)

    assert "data.drop_duplicates()" in said_of(pd.concat([data, data]), **KEYS)
    several = pd.concat([data, data.dropna()[::3].assign(vote_margin=0.1)])
    for other in (several, pd.concat([data] * 5)):
        assert "sub-units" not in said_of(other, **KEYS)


def test_sub_units_draw_no_false_warning_and_count_once_in_the_density(data, clean):
    data.loc[data.index[data.district == 1], ["vote_margin", "approve"]] = np.nan, 0
    data.loc[5, ["vote_margin", "approve"]] = 0.123, 1
    members = schools(data, np.where(data.district == 1, 100, 2))
    assert not said(fit, members, window=(0, 1), method="joint", **NESTED)
    found, expected = fit(members, **NESTED).test_density(), fit(data).test_density()
    assert str(found) == str(expected)


@pytest.mark.slow
@pytest.mark.parametrize("n", [400, 1500])
def test_both_recipes_give_valid_standard_errors(n):
    """Schools share their district's shocks, and the true effect is zero."""
    covered = []
    for seed in range(400):
        rng, data = np.random.default_rng(seed), simulate(n, 12, seed=seed).data
        data["price"] = rng.normal(size=n + 1)[data.district] + rng.normal(size=len(data))
        sizes = rng.geometric(0.25, n + 1)[data.district]
        rows = schools(data.assign(share=1 / sizes), sizes)
        rows["price"] += rng.normal(size=len(rows))
        means = rows.groupby(["district", "year"], as_index=False).mean(numeric_only=True)
        options = {"window": (0, 2), "method": "joint", "time": "year"}
        fits = (
            fit(means, unit="district", cov_type="cluster", **options),
            fit(rows, weights="share", **NESTED, **options),
            fit(rows, **NESTED, **options),
            fit(rows, unit=NESTED["unit"], cov_type="cluster", **options),
        )
        covered.append([(res.pvalues > 0.05).mean() for res in fits])
    collapsed, weighted, unweighted, unclustered = np.mean(covered, axis=0)
    print(f"{n=} {collapsed=:.3f} {weighted=:.3f} {unweighted=:.3f} {unclustered=:.3f}")
    assert 0.92 < collapsed < 0.98
    assert 0.92 < weighted < 0.98
    assert unclustered < 0.85
