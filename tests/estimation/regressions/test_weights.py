"""Weighted regressions, and the lags of other kinds' passes, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from dynrd import OneStepRD, RecursiveRD, StackedRD
from tests.helpers import POOLED, assert_same, at, refused
from tests.messages import codes_of

REGRESSIONS = pytest.mark.parametrize("cls", [OneStepRD, RecursiveRD, StackedRD])
SHORT = {"window": (0, 2), "degree": 1}


@pytest.fixture
def data(data):
    data, rng = data[data.district <= 120], np.random.default_rng(0)
    data = data.assign(pupils=rng.lognormal(size=len(data)), other=rng.random(len(data)) < 0.1)
    return data.assign(w=at(data, "pupils", -1))


def wls(rows, outcome, regressors, *effects):
    dummies = [
        pd.get_dummies(rows[name], drop_first=i > 0).to_numpy(float)
        for i, name in enumerate(effects)
    ]
    design = np.column_stack([*regressors, *dummies])
    design = design[:, abs(np.linalg.qr(design, "r").diagonal()) > 1e-9]
    return sm.WLS(outcome, design, rows.w).fit(
        cov_type="cluster", cov_kwds={"groups": rows.district}
    )


def lags(data, votes):
    own = data.assign(
        d=data.approve * votes, held=1.0 * votes, x=data.vote_margin.fillna(0) * votes
    )
    return [np.nan_to_num(at(own, name, -lag)) for name in ("d", "held", "x") for lag in range(3)]


@pytest.mark.parametrize("others", [False, "other"])
def test_one_step_is_wls(data, others):
    res = OneStepRD.from_formula(
        POOLED, data, weights="lag(pupils)", passed_other=others, **SHORT
    ).fit()
    columns, kept = lags(data, data.vote_margin.notna()), data.w.notna().to_numpy()
    columns += [np.nan_to_num(at(data, "other", -lag)) for lag in range(3) if others]
    expected = wls(data[kept], data.price[kept], [c[kept] for c in columns], "district", "year")
    np.testing.assert_allclose([res.params, res.bse], [expected.params[:3], expected.bse[:3]], 1e-8)
    assert res.nobs == kept.sum()


def test_a_stacked_cohort_is_wls(data):
    res = StackedRD.from_formula(POOLED, data, weights="w", clean=0, **SHORT).fit()
    own = data[data.district.isin(data.district[(data.year == 6) & data.vote_margin.notna()])]
    held, kept = own.vote_margin.notna(), own.w.notna().to_numpy()
    columns = lags(own, held & (own.year == 6)) + lags(own, held & (own.year != 6))
    expected = wls(own[kept], own.price[kept], [c[kept] for c in columns], "district", "year")
    found = res.cells.loc[6, ["estimate", "se"]].T
    np.testing.assert_allclose(found, [expected.params[:3], expected.bse[:3]], 1e-8)


def test_the_recursion_s_first_step_is_wls(data):
    res = RecursiveRD.from_formula(
        POOLED, data, weights="w", window=(0, 0), degree=1, before=2
    ).fit()
    rows = pd.concat(
        data.assign(
            k=k, vote=data.index, y=at(data, "price", k), w=at(data, "w", k), year=data.year + k
        )
        for k in (-2, -1, 0)
    ).dropna(subset=["vote_margin", "y", "w"])
    now = 1.0 * (rows.k == 0)
    columns = [rows.approve * now, now, rows.vote_margin * now]
    design = np.column_stack(
        [*columns, *(pd.get_dummies(rows[n], drop_first=n == "year") for n in ("vote", "year"))]
    )
    expected = sm.WLS(rows.y, design.astype(float), rows.w).fit(
        cov_type="cluster", cov_kwds={"groups": rows.district}
    )
    np.testing.assert_allclose(
        [res.params.item(), res.bse.item()], [expected.params.iloc[0], expected.bse.iloc[0]], 1e-8
    )


@REGRESSIONS
def test_rows_without_a_weight_are_left_out(data, cls):
    holes = np.random.default_rng(1).random(len(data)) < 0.1
    zero, missing = (data.assign(w=data.pupils.mask(holes, value)) for value in (0, np.nan))
    assert_same(
        *(cls.from_formula(POOLED, own, weights="w", **SHORT).fit() for own in (zero, missing))
    )
    assert "missing-weights" in codes_of(missing, cls=cls, weights="w")
    assert "missing-weights" not in codes_of(data, cls=cls, weights="lag(pupils)")
    with refused("negative for"):
        cls.from_formula(POOLED, data.assign(w=-1), weights="w")
    with refused("positive weight"):
        cls.from_formula(POOLED, data.assign(w=0), weights="w").fit()
