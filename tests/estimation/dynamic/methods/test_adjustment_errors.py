"""Standard errors that count estimated slopes and time effects, against dense matrices."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

from dynrd.estimation.dynamic.estimands import DirectEffect, HsuShen, PreTrend, StaticRD
from dynrd.estimation.dynamic.methods import joint
from dynrd.estimation.dynamic.methods.pooled import pooled_cells
from tests.benchmarks.adjustments import SHORT, votes_in_states
from tests.helpers import assert_same, fit
from tests.messages import codes_in

H, B = 0.2, 0.3
GIVEN = {"method": "joint", "bandwidth": H, "bias_bandwidth": B}
DUMMIES = "price ~ approve + C(state) | vote_margin"
CODE = "few-votes-per-coefficient"


def least_squares(design, weights):
    """Return the matrix that turns outcomes into weighted least squares coefficients."""
    root = np.sqrt(weights)
    return np.linalg.pinv(np.asarray(design, float) * root[:, None]) * root


class Dense:
    """The joint method's matrices at the vote, with a row for each vote, the losers first."""

    def __init__(self, data):
        votes = data.dropna(subset="vote_margin").sort_values("vote_margin")
        self.votes = votes
        self.y = votes.price.to_numpy()
        shares = votes.groupby("cohort").w.sum() / votes.w.sum()
        sides = [votes[votes.vote_margin < 0], votes[votes.vote_margin > 0]]
        main = [self.regression(side, shares, H, 1) for side in sides]
        bias = [self.regression(side, shares, B, 2) for side in sides]
        weights = []
        for sign, side, own, of_bias in zip((-1, 1), sides, main, bias, strict=True):
            plain = shares.to_numpy() @ least_squares(*own)[: len(shares)]
            leading = plain @ side.vote_margin**2
            weights.append(sign * (plain - leading * least_squares(*of_bias)[-1]))
        self.weights = np.concatenate(weights)
        self.inside = votes.vote_margin.abs().to_numpy() < B
        self.design = block_diag(*(design for design, _ in main))
        self.kernel = np.concatenate([kernel for _, kernel in main])
        hat = block_diag(*(design @ least_squares(design, kernel) for design, kernel in bias))
        self.to_raw_residuals = np.eye(len(hat)) - hat
        self.to_residuals = self.to_raw_residuals / np.sqrt(1 - hat.diagonal())[:, None]

    @staticmethod
    def regression(side, shares, width, order):
        x = side.vote_margin.abs()
        kernel = (1 - x / width).clip(0) * side.w
        kernel *= side.cohort.map(shares / kernel.groupby(side.cohort).sum()) * kernel.sum()
        powers = [x**power for power in range(1, order + 1)]
        design = np.column_stack([pd.get_dummies(side.cohort, dtype=float), *powers])
        return design, kernel.to_numpy()


@pytest.fixture
def data():
    data = votes_in_states(0, n=300, periods=12)
    first_year = data.groupby("district").year.transform("min")
    return data.assign(cohort=first_year // 6, w=1.0 + data.district % 3, group=data.state % 10)


@pytest.mark.parametrize("clustered", [False, True])
def test_slopes_enter_as_in_a_dense_weight_matrix(data, clustered):
    dense = Dense(data)
    z = np.column_stack([dense.votes.z0, pd.get_dummies(dense.votes.group, drop_first=True)])
    z = z.astype(float)
    slopes = least_squares(np.hstack([dense.design, z]), dense.kernel)[-z.shape[1] :]
    adjust = np.eye(len(z)) - z @ slopes
    weights = dense.weights @ adjust
    clusters = dense.votes.state if clustered else dense.votes.district
    # Each row sums the weighted residuals of one cluster.
    sums = (pd.get_dummies(clusters, dtype=float).to_numpy().T * weights)[:, dense.inside]
    sums = sums[sums.any(axis=1)]
    raw = dense.to_raw_residuals[dense.inside]
    gained = ((sums @ raw @ adjust) ** 2 - (sums @ raw) ** 2).sum(axis=1)
    left = 1 + gained / (sums**2 @ (raw**2).sum(axis=1))
    residuals = (dense.to_residuals @ adjust @ dense.y)[dense.inside]
    influence = sums @ residuals / np.sqrt(left)
    options = {}
    if clustered:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "state"}}
        influence *= np.sqrt(len(sums) / (len(sums) - 1))
    formula = "price ~ approve + z0 + C(group) | vote_margin + cohort"
    res = fit(data, formula, weights="w", window=(0, 0), lookback=0, **GIVEN, **options)
    assert res.params.iloc[0] == pytest.approx(weights @ dense.y, rel=1e-7)
    assert res.bse.iloc[0] == pytest.approx(np.linalg.norm(influence), rel=1e-7)


def test_time_effects_enter_as_in_a_dense_weight_matrix(data):
    dense = Dense(data)
    votes = dense.votes
    effects = np.zeros((len(votes), len(votes)))
    residuals = np.zeros(len(votes))
    leverage = np.zeros(len(votes))
    for cohort in (0, 1):
        own = np.flatnonzero(votes.cohort == cohort)
        x, won, w = (votes[name].to_numpy()[own] for name in ("vote_margin", "approve", "w"))
        dummies = pd.get_dummies(votes.year.iloc[own], dtype=float).to_numpy()
        design = np.column_stack([dummies, won, x * won, x * (1 - won)])
        solver = least_squares(design, w)
        effects[np.ix_(own, own)] = (dummies - w @ dummies / w.sum()) @ solver[:-3]
        residuals[own] = dense.y[own] - design @ solver @ dense.y[own]
        leverage[own] = w / (dummies @ (w @ dummies)) - w / w.sum()
    adjust = np.eye(len(votes)) - effects
    influence = dense.weights * (dense.to_residuals @ adjust @ dense.y)
    influence += (dense.weights @ adjust / np.sqrt(1 - leverage) - dense.weights) * residuals
    formula = "price ~ approve | vote_margin + cohort"
    res = fit(data, formula, weights="w", window=(0, 0), lookback=0, time_effects=True, **GIVEN)
    assert res.params.iloc[0] == pytest.approx(dense.weights @ adjust @ dense.y, rel=1e-7)
    assert res.bse.iloc[0] == pytest.approx(np.linalg.norm(influence), rel=1e-7)


@pytest.mark.parametrize(
    "estimand", [StaticRD(1), DirectEffect(2), PreTrend(2, 3, 1), HsuShen(1), HsuShen(3)], ids=repr
)
def test_an_estimand_s_weights_are_the_derivatives_of_its_estimate(estimand, bond_panel):
    options = {"method": "joint", "cohorts": 2, "conditional_on": "I(district % 7)"}
    res = fit(bond_panel, "debt_service ~ passed | margin", window=(0, 0), **options)
    plan = res._context().plan
    (cell,) = pooled_cells(plan, [estimand], adjust=False)
    windows = cell.shared_windows()
    rng = np.random.default_rng(0)
    steps = []

    def moved(values, among):
        steps.append(rng.normal(0, 1e-7, len(values)))
        return values + steps[-1]

    def jump(columns):
        below, above = joint.side_estimates(replace(cell, columns=columns), windows)
        return above.values - below.values

    change = jump(estimand.detrended(cell.columns, moved)) - jump(cell.columns)
    weights = estimand.outcome_weights(
        [window.means for window in windows], [window.take(cell.columns) for window in windows]
    )
    below, above = (
        np.einsum("vrn,vn->r", own, window.take(np.array(steps)))
        for own, window in zip(weights, windows, strict=True)
    )
    np.testing.assert_allclose(above - below, change, rtol=1e-3)


@pytest.mark.slow
def test_the_mean_variance_is_the_true_one_in_every_analysis():
    """Estimates are linear in the noise, so one fit for each shock gives both exactly."""
    n = 240
    data = votes_in_states(1, n=n, periods=16)
    is_later = data.vote_margin.isna()
    formula = "price ~ approve + C(state % 24) | vote_margin"
    options = {"method": "joint", "bandwidth": 0.3, "time_effects": True, "cohorts": 2, **SHORT}
    squares = 0
    for district in range(n):
        own = data.district == district
        for shock in (1.0 * own, 0.5 * (own & is_later)):
            # The trend keeps the covariates from explaining an outcome that is all zeros.
            trend = 1e-4 * np.sin(data.district * data.year)
            res = fit(data.assign(price=shock + trend), formula, **options)
            frames = [res.summary_frame(), res.cells, res.heterogeneity("z1")["z1"].summary_frame()]
            squares += np.vstack([frame[["estimate", "se"]] for frame in frames]) ** 2
    np.testing.assert_allclose(np.sqrt(squares[:, 1] / squares[:, 0]), 1, atol=0.06)


def test_nearly_collinear_covariates_give_the_errors_of_any_other_basis(data):
    close = data.assign(a=data.z0, b=data.z0 + 1e-6 * data.z1)
    apart = data.assign(a=data.z0, b=data.z1)
    formula = "price ~ approve + a + b | vote_margin"
    found, expected = (fit(each, formula, **SHORT, **GIVEN) for each in (close, apart))
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-7)


@pytest.mark.parametrize("method", ["cellwise", "joint"])
def test_a_dummy_with_no_vote_inside_the_bandwidth_is_dropped_with_time_effects(data, method):
    margin = data.groupby("district").vote_margin.transform("first").abs()
    data["far"] = 1.0 * (margin.between(H, B) & (data.district % 8 == 0))
    options = GIVEN | SHORT | {"method": method, "time_effects": True}
    res = fit(data, "price ~ approve + z0 + far | vote_margin", **options)
    assert_same(res, fit(data, "price ~ approve + z0 | vote_margin", **options))
    assert data.far.any() and "dropped-covariates" in codes_in(res)


def test_clusters_beyond_the_bandwidth_do_not_count(data):
    data["cluster"] = data.district.where(data.vote_margin.abs() > 0.1, data.district % 12)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}, "bandwidth": 0.1}
    res = fit(data, method="joint", time_effects=True, **options, **SHORT)
    (found,) = (each for each in res.diagnostics if each.code == "few-clusters")
    assert "12 clusters" in found.message


def test_the_paper_s_method_says_how_far_its_standard_errors_fall_short():
    data = votes_in_states(0)
    options = {"bandwidth": 0.15, "cov_type": "HC2", "window": (0, 0), "lookback": 0}
    paper = fit(data, DUMMIES, **options)
    corrected = fit(data, DUMMIES, method="joint", **options)
    assert paper.params.iloc[0] == pytest.approx(corrected.params.iloc[0])
    (found,) = (each for each in paper.diagnostics if each.code == CODE)
    stated = float(found.message.split("%")[0].split()[-1]) / 100
    assert stated == pytest.approx(1 - paper.bse.iloc[0] / corrected.bse.iloc[0], abs=0.04)
    assert found.severity == "serious" and CODE not in codes_in(corrected)


def test_the_paper_s_method_is_quiet_with_two_covariates():
    data = votes_in_states(0, n=1000, periods=12)
    formula = "price ~ approve + z0 + z1 | vote_margin"
    assert CODE not in codes_in(fit(data, formula, time_effects=True, **SHORT))
