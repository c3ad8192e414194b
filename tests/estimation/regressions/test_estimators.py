"""The one-step, recursive and stacked estimators, and compare."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from dynrd import EstimationWarning, OneStepRD, RecursiveRD, StackedRD, compare, datasets, simulate
from dynrd.estimation.regressions import recursion
from tests.helpers import COHORTS, POOLED, assert_same, at, fit, flat, peak_memory, refused
from tests.messages import codes_in

MODELS = [OneStepRD, RecursiveRD, StackedRD]


def dummies(codes):
    return pd.get_dummies(np.asarray(codes), dtype=float).to_numpy()


def explicit_one_step(data, horizons, degree, covariates=()):
    """Fit the one-step model by statsmodels, with a dummy for each unit and period."""
    held = data.vote_margin.notna()
    terms = [data.approve, *(data.vote_margin**power for power in range(degree + 1))]
    terms = [term.where(held, 0) for term in (*terms, *(data[name] for name in covariates))]
    lags = [
        np.nan_to_num(at(data.assign(term=term), "term", -s)) for term in terms for s in horizons
    ]
    design = np.column_stack([*lags, dummies(data.district), dummies(data.year)[:, 1:]])
    known = data.price.notna().to_numpy()
    assert np.linalg.matrix_rank(design[known]) == design.shape[1]
    groups = {"groups": data.district[known]}
    return sm.OLS(data.price[known].to_numpy(), design[known]).fit(
        cov_type="cluster", cov_kwds=groups
    )


@pytest.mark.parametrize(("window", "horizons"), [((0, 2), [0, 1, 2]), ((-3, 1), [-3, -2, 0, 1])])
def test_one_step_equals_ols_with_dummies(data, window, horizons):
    rng = np.random.default_rng(0)
    data = data[(data.district <= 80) & (rng.random(len(data)) > 0.05)]
    data = data.assign(
        price=data.price.mask(rng.random(len(data)) < 0.05), size=rng.normal(size=len(data))
    )
    expected, n = explicit_one_step(data, horizons, 3, ["size"]), len(horizons)
    res = OneStepRD.from_formula("price ~ approve + size | vote_margin", data, window=window).fit()
    assert res.summary_frame().index.tolist() == horizons
    assert res.nobs == expected.nobs
    np.testing.assert_allclose(res.params, expected.params[:n], rtol=1e-8)
    np.testing.assert_allclose(res.cov_params(), expected.cov_params()[:n, :n], rtol=1e-8)
    np.testing.assert_allclose(res.scores.T @ res.scores, res.cov_params())


def test_votes_outside_the_subset_get_their_own_regressors(data):
    data = data[data.district <= 80]
    chosen, held = (data.district + data.year) % 3 > 0, data.vote_margin.notna()
    terms = [
        (term * among).where(held, 0)
        for among in (chosen, ~chosen)
        for term in (data.approve, 1.0 * held, data.vote_margin)
    ]
    lags = [np.nan_to_num(at(data.assign(term=term), "term", -s)) for term in terms for s in (0, 1)]
    design = np.column_stack([*lags, dummies(data.district), dummies(data.year)])
    res = OneStepRD.from_formula(POOLED, data, subset=chosen, window=(0, 1), degree=1).fit()
    np.testing.assert_allclose(res.params, np.linalg.lstsq(design, data.price, rcond=None)[0][:2])


def explicit_cohort(data, own, horizons):
    """Fit the units of the `own` votes by statsmodels. Return the fit and the units' influence."""
    data = data[data.district.isin(data.district[own])]
    own, held = own[data.index], data.vote_margin.notna()
    terms = [
        (term * among).where(held, 0)
        for among in (own, ~own)
        for term in (data.approve, 1.0 * held, data.vote_margin)
    ]
    del terms[1]  # All of the cohort's own votes are held in one period.
    lags = [
        np.nan_to_num(at(data.assign(term=term), "term", -s)) for term in terms for s in horizons
    ]
    design = np.column_stack([*lags, dummies(data.district), dummies(data.year)[:, 1:]])
    assert np.linalg.matrix_rank(design) == design.shape[1]
    found = sm.OLS(data.price.to_numpy(), design).fit(
        cov_type="cluster", cov_kwds={"groups": data.district}
    )
    rows = (np.linalg.pinv(design)[: len(horizons)] * found.resid).T
    influence = pd.DataFrame(rows).groupby(data.district.to_numpy()).sum()
    return found, influence * found.bse[0] / np.linalg.norm(influence[0])


def test_each_stacked_cohort_equals_ols_with_dummies(data):
    res = StackedRD.from_formula(POOLED, data, window=(0, 2), degree=1, clean=4).fit()
    soon = np.nansum([at(data, "approve", lead) for lead in range(1, 5)], axis=0)
    member = data.vote_margin.notna() & ((data.approve == 1) | (soon == 0))
    estimates, sizes = [], []
    for year in range(1, 15):
        own, horizons = member & (data.year == year), range(min(3, 15 - year))
        # The other votes of the last cohorts reach event times that their own do not.
        if len(horizons) == 3:
            expected, _ = explicit_cohort(data, own, horizons)
            cells = res.cells.loc[year]
            np.testing.assert_allclose(cells.estimate, expected.params[:3], rtol=1e-8)
            np.testing.assert_allclose(cells.se, expected.bse[:3], rtol=1e-8)
            estimates.append(expected.params[2])
            sizes.append(own.sum())
        assert res.cells.loc[year].index.tolist() == list(horizons)
    assert res.params["tau[2]"] == pytest.approx(np.average(estimates, weights=sizes))
    assert "dropped-cohort" not in codes_in(res)


def test_a_unit_s_influence_adds_up_across_stacked_cohorts(data):
    res = StackedRD.from_formula(
        POOLED, data, subset=data.year.isin([4, 9]), clean=0, window=(0, 1), degree=1
    ).fit()
    owns = [data.vote_margin.notna() & (data.year == year) for year in (4, 9)]
    first, second = (explicit_cohort(data, own, [0, 1])[1] * own.sum() for own in owns)
    assert len(first.index.intersection(second.index)) > 10
    influence = first.add(second, fill_value=0) / sum(own.sum() for own in owns)
    np.testing.assert_allclose(res.cov_params(), influence.T @ influence)


def test_stacked_cohort_estimates_are_each_cohort_s_own_effect(data):
    noise = np.random.default_rng(0).normal(0, 0.001, len(data))
    data["price"] = data.approve * (data.year == 6) + noise
    cells = StackedRD.from_formula(POOLED, data, window=(0, 0), degree=1).fit().cells
    assert cells.estimate[6, 0] == pytest.approx(1, abs=0.005)
    assert (abs(cells.estimate.drop(6)) < 0.1).all()


@pytest.mark.parametrize("cls", MODELS)
def test_covered_gives_the_fit_on_those_periods(data, cls):
    res = cls.from_formula(POOLED, data, covered=(3, 11), degree=1).fit()
    assert_same(res, cls.from_formula(POOLED, data.query("3 <= year <= 11"), degree=1).fit())
    assert "3 to 11" in flat(res.summary())


@pytest.mark.parametrize("cls", MODELS)
def test_a_later_pass_in_the_vote_s_period_is_taken_out(cls):
    """Half of the losers pass a re-run at once. Every pass adds 1, then 0.5."""
    rng, n = np.random.default_rng(0), 24_000
    data = pd.DataFrame({"district": np.arange(n) // 8, "year": np.arange(n) % 8})
    data["vote_margin"] = np.where(rng.random(n) < 0.2, rng.normal(size=n), np.nan)
    data["approve"] = data.vote_margin > 0
    data["passed_later"] = (data.vote_margin < 0) & (rng.random(n) < 0.5)
    data["passes"] = 1.0 * (data.approve | data.passed_later)
    data["price"] = data.passes + 0.5 * np.nan_to_num(at(data, "passes", -1))
    data["price"] += rng.normal(0, 0.1, n)
    options = {"window": (0, 2), "degree": 1}
    res = cls.from_formula(POOLED, data, **options).fit()
    assert (abs(res.params - [1, 0.5, 0]) < 3.5 * res.bse).all()
    assert res.bse.max() < 0.03
    ignored = cls.from_formula(POOLED, data, passed_later=False, **options).fit()
    assert ignored.params["tau[0]"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("cls", MODELS)
@pytest.mark.parametrize("window", [(1, 5), (-3, -2)])
def test_a_window_without_the_vote_s_own_period(data, cls, window):
    with pytest.warns(EstimationWarning, match="^window-omits-vote: "):
        cls.from_formula(POOLED, data, window=window).fit()


@pytest.mark.parametrize("cls", MODELS)
def test_a_window_that_ends_while_effects_are_significant(cls):
    """Effects fade from 0.4 to 0 by the fourth period. The recursion reads no later rows."""
    data = datasets.load_referenda()
    for last, warns in [(1, cls is not RecursiveRD), (5, False)]:
        res = cls.from_formula(POOLED, data, window=(-2, last)).fit()
        assert ("window-too-short" in codes_in(res)) == warns


def test_recursive_equals_two_regressions_and_a_recursion(data):
    data = data[data.district <= 50]
    votes = data.dropna(subset="vote_margin").reset_index(names="vote")
    stack = votes[["vote", "district", "year", "approve", "vote_margin"]].merge(
        data, on="district", suffixes=("", "_now")
    )
    stack = stack.assign(time=stack.year_now - stack.year).query("-2 <= time <= 2")

    def regress(rows, outcome, times):
        terms = [
            term * (rows.time == t) for term in (rows.approve, rows.vote_margin) for t in times
        ]
        design = np.column_stack([*terms, *map(dummies, (rows.vote, rows.year_now, rows.time))])
        return np.linalg.lstsq(design, rows[outcome], rcond=None)[0]

    b, pi = (
        regress(stack, "price", [0, 1, 2]),
        regress(stack.query("time != 0"), "approve_now", [1, 2]),
    )
    first = b[1] - pi[0] * b[0]
    res = RecursiveRD.from_formula(POOLED, data, window=(0, 2), degree=1, before=2).fit()
    np.testing.assert_allclose(
        res.params, [b[0], first, b[2] - pi[0] * first - pi[1] * b[0]], rtol=1e-7
    )


@pytest.mark.parametrize("cls", MODELS)
def test_the_scale_and_origin_of_the_running_variable_do_not_matter(data, cls):
    moved = data.assign(vote_margin=1e6 - 100 * data.vote_margin, price=data.price + 1e6).sample(
        frac=1, random_state=0
    )
    arrays = cls(
        moved.price, moved.approve, moved.vote_margin, unit=moved.district, time=moved.year
    )
    assert_same(arrays.fit(), cls.from_formula(POOLED, data).fit(), rtol=1e-6)


def test_collinear_controls_are_dropped(data):
    data = data.assign(twice=2 * data.vote_margin, one=1.0)
    with pytest.warns(EstimationWarning, match="^dropped-covariates: .*twice.* one"):
        res = OneStepRD.from_formula("price ~ approve + twice + one | vote_margin", data).fit()
    assert_same(res, OneStepRD.from_formula(POOLED, data).fit())


@pytest.mark.parametrize("cls", MODELS)
def test_an_effect_that_is_not_identified_is_never_reported(data, cls):
    with refused("collinear"):
        cls.from_formula(
            "price ~ approve + copy | vote_margin", data.assign(copy=data.approve)
        ).fit()
    # No vote of the first two years fails, so 12 years later passing is the same as voting.
    data.loc[(data.year <= 2) & (data.approve == 0), "vote_margin"] = np.nan
    with pytest.warns(EstimationWarning, match="^dropped-event-time: "):
        res = cls.from_formula(POOLED, data, window=(0, 14), degree=1).fit()
    (found,) = (each for each in res.diagnostics if each.code == "dropped-event-time")
    assert found.event_times == (12, 13, 14)
    assert res.summary_frame().index.max() == 11


def test_a_vote_with_no_running_variable_takes_its_rows_with_it(data):
    data["held"] = data.vote_margin.notna()
    vote = data.query("held and year == 5").index[0]
    data.loc[vote, "vote_margin"] = np.nan
    with pytest.warns(EstimationWarning, match="^incomplete-votes: .* 1 vote .* 3 rows"):
        res = OneStepRD.from_formula(POOLED, data, held="held", window=(0, 2)).fit()
    assert res.nobs == len(data) - 3


def test_options_are_checked_and_a_cohort_term_is_noted(data):
    with refused("before", error=TypeError):
        OneStepRD.from_formula(POOLED, data, before=2)
    with refused("every event time from 1"):
        RecursiveRD.from_formula(POOLED, data, window=(2, 5))
    res = OneStepRD.from_formula(COHORTS, data).fit()
    assert "'cohort' plays no part" in flat(res.summary())
    with refused("no cohorts"):
        res.summary(cohorts=True)


@pytest.mark.extended
def test_all_estimators_recover_constant_effects():
    path = np.array([0.4, 0.3, 0.2, 0.1, 0, 0])
    data = simulate(
        8000, 20, seed=0, effect_sd=0, slope_sd=0, margin_effect=0, noise_sd=0.1, unit_sd=0.1
    ).data
    fits = [cls.from_formula(POOLED, data, window=(0, 5)).fit() for cls in MODELS]
    for res in [*fits, fit(data, window=(0, 5)), fit(data, estimand="hsu-shen", window=(0, 1))]:
        assert res.bse.max() < 0.04
        assert (abs(res.params - path[: len(res.params)]) < 3.5 * res.bse).all()


def two_rounds(level, trend):
    """Losers vote again more often. `level` drives second margins; `trend`, who votes again.

    The direct effect of the first vote is 1.
    """
    rng, n = np.random.default_rng(0), 60_000
    first, taste, noise = rng.uniform(-1, 1, n), rng.normal(size=n), rng.normal(0, 0.1, (2, n))
    again = rng.random(n) < np.where(first < 0, 0.7, 0.2)
    second = np.where(again, taste + rng.normal(size=n), np.nan)
    before = level * taste + (first >= 0)
    after = before + trend * (again - np.where(first < 0, 0.7, 0.2)) + (second >= 0)
    margin = np.concatenate([first, second])
    keys = {"district": np.tile(np.arange(n), 2), "year": np.repeat([1, 2], n)}
    price = np.concatenate([before, after]) + noise.ravel()
    return pd.DataFrame(keys | {"price": price, "approve": margin >= 0, "vote_margin": margin})


@pytest.mark.parametrize(
    ("level", "trend", "winner", "loser"), [(1, 0, "adte", "hsu-shen"), (0, 1, "hsu-shen", "adte")]
)
def test_each_assumption_wins_where_it_holds(level, trend, winner, loser):
    data = two_rounds(level, trend)
    right, wrong = (
        fit(data, estimand=name, lookback=0, window=(1, 1), bandwidth=1) for name in (winner, loser)
    )
    assert abs(right.params.item() - 1) < 3 * right.bse.item()
    assert abs(wrong.params.item() - 1) > 4 * wrong.bse.item()


@pytest.mark.extended
@pytest.mark.parametrize("cls", [OneStepRD, RecursiveRD])
def test_the_paper_s_panel_takes_at_most_seven_times_its_frame(cls):
    data = simulate(seed=0).data

    def run():
        assert cls.from_formula(POOLED, data).fit().nobs > 800_000

    assert peak_memory(run) < 7 * data.memory_usage(deep=True).sum()


def test_compare(data, clean):
    fits = {"Dynamic": clean} | {
        cls.__name__: cls.from_formula(POOLED, data, window=(0, 6)).fit() for cls in MODELS
    }
    comparison = compare(fits)
    rows = {row[0]: row[1:] for row in comparison.summary().tables[0].data}
    assert rows["tau[2]"] == [f"{res.params['tau[2]']:.4f}" for res in fits.values()]
    assert rows["tau[6]"][0] == rows["tau[-1]"][1] == ""
    assert max(map(len, str(comparison.summary()).splitlines())) <= 80
    np.testing.assert_allclose(
        comparison.summary_frame().loc["StackedRD", "se"], fits["StackedRD"].bse
    )
    (ax,) = comparison.plot().axes
    for container, res in zip(ax.containers, fits.values(), strict=True):
        np.testing.assert_allclose(container.lines[0].get_ydata().astype(float), res.params)
    with refused(".fit()"):
        compare({"model": clean.model})


def test_the_recursive_estimator_does_not_depend_on_the_size_of_its_blocks(data, monkeypatch):
    rng = np.random.default_rng(0)
    data = data[data.district <= 80].copy()
    data["pupils"] = rng.lognormal(size=len(data)) * (rng.random(len(data)) > 0.1)
    data["passed_later"] = (data.vote_margin < 0) & (rng.random(len(data)) < 0.2)
    data["passed_other"] = rng.random(len(data)) < 0.05
    model = RecursiveRD.from_formula(POOLED, data, window=(-1, 2), degree=1, weights="pupils")
    whole = model.fit()
    monkeypatch.setattr(recursion, "BLOCK_ROWS", 300)
    in_blocks = model.fit()
    np.testing.assert_allclose(in_blocks.params, whole.params, rtol=1e-9)
    np.testing.assert_allclose(in_blocks.scores, whole.scores, atol=1e-11)
