"""Clusters that are coarser than the unit, in the one-step, recursive and stacked estimators."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from dynrd import EventStudyResults, OneStepRD, RecursiveRD, StackedRD, compare
from dynrd.postestimation.robustness.permutation_blocks import PermutationBlocks
from tests.estimation.regressions.test_estimators import MODELS, dummies
from tests.helpers import POOLED, assert_same, at, flat, refused
from tests.messages import codes_in

STATE = {"groups": "state"}
SHORT = {"window": (0, 1), "degree": 1}


@pytest.fixture(scope="module")
def panel(_panel):
    """Return 40 states of four districts, whose prices share a shock in each year."""
    data = _panel.query("district <= 160 and year <= 8")
    rng = np.random.default_rng(0)
    state = data.district.to_numpy() % 40
    return data.assign(
        state=[f"s{code:02}" for code in state],
        price=data.price + rng.normal(size=(40, 9))[state, data.year],
        rent=rng.normal(size=len(data)),
        pupils=rng.uniform(1, 3, len(data)),
        amount=2.0 * data.approve,
        east=state < 20,
    )


def clustered(cls, data, formula=POOLED, use_t=False, **options):
    return cls.from_formula(formula, data, **SHORT | options).fit(cov_kwds=STATE, use_t=use_t)


def lagged_terms(data, among, with_held=True):
    """Return the treatment, the margin and the vote indicator of some votes, at lags 0 and 1."""
    held = data.vote_margin.notna() & among
    terms = [data.approve, data.vote_margin] + [1.0 * held] * with_held
    frames = [data.assign(term=term.where(held, 0)) for term in terms]
    return [np.nan_to_num(at(frame, "term", -lag)) for frame in frames for lag in (0, 1)]


def by_statsmodels(outcome, columns, states, weights=1.0):
    design = np.column_stack(columns)
    assert np.linalg.matrix_rank(design) == design.shape[1]
    model = sm.WLS(np.asarray(outcome), design, weights)
    return model.fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(states)[0]})


def test_one_step_equals_weighted_least_squares_with_dummies(panel):
    columns = [*lagged_terms(panel, True), dummies(panel.district), dummies(panel.year)[:, 1:]]
    expected = by_statsmodels(panel.price, columns, panel.state, panel.pupils.to_numpy())
    res = clustered(OneStepRD, panel.sample(frac=1, random_state=0), weights="pupils")
    np.testing.assert_allclose(res.params, expected.params[:2], rtol=1e-8)
    np.testing.assert_allclose(res.cov_params(), expected.cov_params()[:2, :2], rtol=1e-8)


def test_the_recursive_intent_to_treat_effect_equals_ols_with_dummies(panel):
    votes = panel.assign(before=at(panel, "price", -1)).dropna(subset=["vote_margin", "before"])
    rows = pd.concat([votes.assign(now=1), votes.assign(now=0, price=votes.before)])
    years = dummies(rows.year + rows.now)[:, 2:]  # The first is a baseline, and one is a trend.
    terms = [rows.now * term for term in (rows.approve, rows.vote_margin, 1)]
    expected = by_statsmodels(rows.price, [*terms, dummies(rows.index), years], rows.state)
    res = clustered(
        RecursiveRD, panel, window=(0, 0), before=1, subset=panel.index.isin(rows.index)
    )
    assert res.params.iloc[0] == pytest.approx(expected.params[0], rel=1e-8)
    assert res.bse.iloc[0] == pytest.approx(expected.bse[0], rel=1e-8)


@pytest.mark.extended
def test_stacked_cohorts_and_their_test_use_the_clusters(panel):
    res = clustered(StackedRD, panel, subset=panel.year.isin([3, 5]), clean=0)
    errors = []
    for year in (3, 5):
        voters = panel.district[(panel.year == year) & panel.vote_margin.notna()]
        data = panel[panel.district.isin(voters)]
        columns = lagged_terms(data, data.year == year, with_held=False)
        columns += lagged_terms(data, data.year != year)
        columns += [dummies(data.district), dummies(data.year)[:, 1:]]
        expected = by_statsmodels(data.price, columns, data.state)
        np.testing.assert_allclose(res.cells.se[year], expected.bse[:2], rtol=1e-8)
        by_row = pd.Series(np.linalg.pinv(np.column_stack(columns))[0] * expected.resid)
        by_state = by_row.groupby(data.state.to_numpy()).sum()
        errors.append(by_state * expected.bse[0] / np.linalg.norm(by_state))
    weights = res.cells.weight.xs(0, level="tau").to_numpy()
    errors = pd.concat(errors, axis=1).fillna(0).to_numpy()
    assert res.bse.iloc[0] == pytest.approx(np.linalg.norm(errors @ weights))
    gap = errors @ [1, -1]
    t = (res.cells.estimate[3, 0] - res.cells.estimate[5, 0]) / np.linalg.norm(gap)
    assert res.test_cohorts(0).pvalue == pytest.approx(2 * stats.t.sf(abs(t), degrees(gap)))


def degrees(scores):
    return 3 * (scores**2).sum() ** 2 / (scores**4).sum() - 2


def test_the_recursion_sums_the_units_scores_and_counts_the_clusters(panel):
    model = RecursiveRD.from_formula(POOLED, panel, **SHORT)
    by_unit = model.fit().scores
    sums = by_unit.groupby(panel.groupby("district").state.first()).sum()
    factor = (len(sums) / (len(sums) - 1)) / (len(by_unit) / (len(by_unit) - 1))
    np.testing.assert_allclose(model.fit(cov_kwds=STATE).cov_params(), factor * sums.T @ sums)


@pytest.mark.parametrize("cls", MODELS)
@pytest.mark.extended
def test_the_results_name_the_clusters_and_keep_them_when_saved(panel, cls):
    model = cls.from_formula(POOLED, panel, **SHORT)
    res = model.fit(cov_kwds=STATE, use_t=True)
    by_unit = model.fit()
    np.testing.assert_array_equal(res.params, by_unit.params)
    states = panel.state[panel.district.isin(by_unit.scores.index)]
    assert f"cluster by state ({states.nunique()})" in flat(res.summary())
    assert res.scores.index.name == "state"
    np.testing.assert_allclose(res.scores.T @ res.scores, res.cov_params())
    np.testing.assert_allclose(res.pvalues, 2 * stats.t.sf(abs(res.tvalues), degrees(res.scores)))
    file = io.BytesIO()
    res.save(file)
    loaded = EventStudyResults.load(io.BytesIO(file.getvalue()))
    assert_same(loaded, res)
    pd.testing.assert_frame_equal(loaded.scores, res.scores)
    assert_same(loaded.model.fit(cov_kwds=STATE, use_t=True), res)
    with refused("can cluster by unit alone"):
        loaded.model.fit(cov_kwds={"groups": "east"})


@pytest.mark.extended
def test_arrays_and_the_unit_s_own_name_are_clusters_too(panel):
    model = OneStepRD.from_formula(POOLED, panel, **SHORT)
    assert_same(model.fit(cov_kwds={"groups": "district"}), model.fit())
    assert_same(model.fit(cov_kwds={"groups": panel.district.to_numpy()}), model.fit())
    variables = panel.price, panel.approve, panel.vote_margin
    from_arrays = OneStepRD(*variables, unit=panel.district, time=panel.year, **SHORT)
    assert_same(from_arrays.fit(cov_kwds={"groups": panel.state}), model.fit(cov_kwds=STATE))


@pytest.mark.extended
def test_differences_subgroups_and_several_outcomes_keep_the_clusters(panel):
    fits = clustered(OneStepRD, panel, "price + rent ~ approve | vote_margin")
    gap = clustered(OneStepRD, panel.assign(price=panel.price - panel.rent))
    np.testing.assert_allclose(fits["price"].minus(fits["rent"]).bse, gap.bse)
    assert "clustered by state" in flat(compare(dict(fits)).summary().as_latex())
    assert_same(fits["price"].by("east")[True], clustered(OneStepRD, panel, subset="east"))
    with refused("their clusters differ"):
        gap.minus(OneStepRD.from_formula(POOLED, panel, **SHORT).fit())


@pytest.mark.extended
def test_a_ratio_keeps_the_clusters(panel):
    res = clustered(OneStepRD, panel)
    np.testing.assert_allclose(res.per("amount").bse, res.bse / 2, rtol=1e-6)


@pytest.mark.extended
def test_copies_of_a_unit_in_its_cluster_add_no_precision_to_the_analyses(panel):
    copies = pd.concat(
        [panel.assign(state=panel.district, district=panel.district + 1000 * i) for i in range(4)]
    )
    once = OneStepRD.from_formula(POOLED, panel, **SHORT).fit()
    res = clustered(OneStepRD, copies)
    assert "unclustered-copies" in codes_in(res.model.fit())
    assert "unclustered-copies" not in codes_in(res)
    # Only the leverages differ, where clustering by unit would halve the standard errors.
    np.testing.assert_allclose(res.first_stage().bse, once.first_stage().bse, rtol=0.05)
    errors = [fit.balance("rent").summary_frame().se for fit in (res, once)]
    np.testing.assert_allclose(*errors, rtol=0.05)


def test_clusters_that_equal_the_units_raise_the_same_diagnostics(panel):
    data = panel.query("district <= 60").assign(state=lambda rows: -rows.district)
    res = clustered(StackedRD, data, clean=0, unit="district")
    assert "small-cohorts" in codes_in(res)
    assert codes_in(res) == codes_in(res.model.fit())


def test_only_the_clusters_with_studied_votes_count_as_enough(panel):
    assert "few-clusters" not in codes_in(clustered(OneStepRD, panel))
    assert "only 20 clusters" in flat(clustered(OneStepRD, panel, subset="east").summary())
    with refused("all in one cluster of 'state'"):
        clustered(OneStepRD, panel.assign(state=panel.east), subset="east")


@pytest.mark.parametrize("cls", MODELS)
@pytest.mark.extended
def test_two_clusters_are_few_and_one_is_refused(panel, cls):
    assert "few-clusters" in codes_in(clustered(cls, panel.assign(state=panel.east)))
    with refused("all in one cluster of 'state'"):
        clustered(cls, panel.assign(state="TX"))


def test_a_cluster_may_be_missing_only_where_it_is_known_or_not_needed(panel):
    hidden = (panel.year == 3) | panel.district.isin([1, 2, 3])
    panel = panel.assign(price=panel.price.mask(hidden))
    gaps = panel.assign(state=panel.state.mask(hidden))
    assert_same(clustered(OneStepRD, gaps), clustered(OneStepRD, panel))
    # The recursive estimator's first stage uses the votes of units that have no outcome.
    in_first = panel.assign(state=panel.state.mask(panel.district <= 3, "s00"))
    assert_same(clustered(RecursiveRD, gaps), clustered(RecursiveRD, in_first))


def test_bad_clusters_are_refused(panel):
    model = OneStepRD.from_formula(POOLED, panel, **SHORT)
    one_row = (panel.district == 7) & (panel.year == 2)
    cases = {
        "'state' varies within 1 unit": {"groups": panel.state.mask(one_row, "TX")},
        "'state' is missing in 1 row": {"groups": panel.state.mask(one_row)},
        "must hold whole units, so it cannot cluster by the period": {"groups": "year"},
        "two-way clustering is not offered": {"groups": ["state", "year"]},
        "Give one value for each row": {"groups": np.arange(160)},
        "no use for the key 'use_correction'": STATE | {"use_correction": False},
        "cov_kwds must be a dict": "state",
    }
    for message, cov_kwds in cases.items():
        with refused(message):
            model.fit(cov_kwds=cov_kwds)


@pytest.mark.extended
def test_permutations_move_whole_clusters_and_refit_with_them(panel, monkeypatch):
    drawn = []
    permute = PermutationBlocks.permute

    def recording(*arguments):
        drawn.append(permute(*arguments))
        return drawn[-1]

    monkeypatch.setattr(PermutationBlocks, "permute", recording)
    panel = panel.sort_values(["district", "year"])
    found = clustered(OneStepRD, panel).calibrate(1, progress=False).draws.loc[0]
    donors = panel.iloc[drawn[0]].set_axis(panel.index)
    assert donors.state.groupby(panel.state).nunique().max() == 1
    expected = clustered(OneStepRD, panel.assign(price=donors.price))
    np.testing.assert_allclose(found.se[expected.bse.index], expected.bse)
