"""Averages, first stages, balance, summary statistics, differences and ratios."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from dynrd import (
    EventStudyResults,
    FormulaError,
    OneStepRD,
    RecursiveRD,
    StackedRD,
    compare,
    simulate,
)
from tests import processes
from tests.helpers import COHORTS, POOLED, assert_same, at, cell, fit, flat, refused, static_rd
from tests.messages import codes, codes_in, raised

METHODS = pytest.mark.parametrize("method", ["cellwise", "joint"])
GIVEN = {"bandwidth": 0.2, "bias_bandwidth": 0.3, "cov_type": "HC2"}
AS_RDROBUST = {"h": 0.2, "b": 0.3, "vce": "hc2"}


@pytest.fixture
def data(data):
    rng = np.random.default_rng(0)
    data = data.assign(
        income=rng.normal(size=len(data)),
        region=np.array(list("abc"))[data.district % 3],
        county=data.district % 40,
        amount=rng.uniform(1, 3, len(data)),
    )
    passes = data.groupby("district").approve.cumsum()
    return data.assign(debt=3 * passes + data.price + 0.3 * rng.normal(size=len(data)))


def test_the_average_is_a_contrast(clean):
    for arguments, contrast in (
        ({}, [0] * 3 + [1 / 6] * 6),
        ({"horizons": [3, 1], "weights": [3, 1]}, [0, 0, 0, 0, 0.25, 0, 0.75, 0, 0]),
        ({"weights": {3: 3, 1: 1}}, [0, 0, 0, 0, 0.25, 0, 0.75, 0, 0]),
    ):
        test = clean.t_test(contrast)
        expected = [test.effect.item(), test.sd.item(), test.pvalue, *test.conf_int(0.1)[0]]
        np.testing.assert_allclose(clean.average(**arguments, alpha=0.1), expected)
    assert f"Average {clean.average()['estimate']:.4f}" in flat(clean.summary())
    for bad, words in (
        ({"horizons": [9]}, "9 is not one of the event times"),
        ({"horizons": [1, 1]}, "horizons"),
        ({"weights": [1]}, "weights"),
    ):
        with refused(words):
            clean.average(**bad)


@METHODS
def test_level_and_growth_add_up(data, method):
    frame = fit(data, method=method, **GIVEN).summary_frame()
    votes = cell(data, 4)
    assert frame.loc[4, "level"] == pytest.approx(
        static_rd(votes.Y, votes.x, **AS_RDROBUST).estimate
    )
    np.testing.assert_allclose(frame["level"] + frame["growth"], frame["estimate"])
    assert (frame.loc[:0, "growth"] == 0).all()


@METHODS
@pytest.mark.parametrize("of", ["passed", "held", "any_passed"])
def test_the_first_stage_is_rdrobust(data, method, of):
    data["held"] = data.vote_margin.notna()
    data["later"] = at(data, "held" if of == "held" else "approve", 2)
    votes = cell(data, 2)
    later = 1 - votes.D if of == "any_passed" else votes.later
    # Neither the outcome's scale nor its missing values play a part.
    data["price"] = 1e12 * data.price.where(data.district % 9 > 0)
    stage = fit(data, method=method, **GIVEN).first_stage(of)
    row, expected = stage.summary_frame().loc[2], static_rd(later, votes.x, **AS_RDROBUST)
    treated = static_rd(later * (votes.x > 0), votes.x, **AS_RDROBUST).estimate
    assert [row.estimate, row.se, row.treated, row.untreated] == pytest.approx(
        [expected.estimate, expected.se, treated, treated - expected.estimate], rel=1e-7
    )
    assert stage.params.index[0] == "tau[1]"
    drawn = [
        line.get_ydata()[1] for line in stage.plot().axes[0].lines if len(line.get_ydata()) == 5
    ]
    assert {row.treated, row.untreated} <= set(drawn)
    assert str(pickle.loads(pickle.dumps(stage)).summary()) == str(stage.summary())


@METHODS
def test_covariates_and_time_effects_do_not_move_the_level_of_the_rates(data, method):
    data["poll"] = at(data, "approve", 1) + 9 * data.vote_margin.abs() + data.income
    options = {"method": method, "window": (0, 2), **GIVEN}
    adjusted = fit(
        data, "price ~ approve + poll | vote_margin", time_effects=True, **options
    ).first_stage()
    frame, plain = adjusted.summary_frame(), fit(data, **options).first_stage().summary_frame()
    np.testing.assert_allclose(frame.treated + frame.untreated, plain.treated + plain.untreated)
    np.testing.assert_allclose(frame.treated - frame.untreated, frame.estimate)
    assert "Untreated mean" not in str(compare({"a": adjusted}))
    assert "later pass" not in str(adjusted.describe())


def test_a_first_stage_keeps_a_balanced_sample_and_knows_no_future(data):
    res = fit(data, balanced=True)
    assert set(res.first_stage().summary_frame()["nobs"]) == {res.nobs}
    counts = fit(data, absent="untreated", lookback=0).first_stage().summary_frame()["nobs"]
    assert counts[5] == data.query("year <= 9").vote_margin.count()


@METHODS
def test_balance_is_rdrobust_for_each_term(data, method):
    data["income"] = data.income.where(data.district % 4 > 0)
    data["before"] = at(data, "price", -1)
    votes = cell(data, 0)
    res = fit(data, "price ~ approve + lag(price) | vote_margin", method=method, **GIVEN)
    balance = res.balance("income + C(region) + lag(price)")
    columns = votes.income, votes.region == "b", votes.region == "c", votes.before
    for (_, row), values in zip(balance.summary_frame().iterrows(), columns, strict=True):
        expected = static_rd(values.dropna(), votes.x[values.notna()], **AS_RDROBUST)
        assert [row.estimate, row.se, row.treated - row.untreated, row.nobs] == pytest.approx(
            [expected.estimate, expected.se, expected.estimate, values.count()], rel=1e-7
        )
    assert balance.test.df == 4
    assert "Last price" in str(balance.summary({"lag(price)": "Last price"}))


def test_balance_finds_a_jump_and_names_what_it_cannot_test(data):
    data = data.assign(one=1, income=data.income + 2 * data.approve)
    found = {each.code: each for each in raised(fit(data).balance, "income + one")}
    assert "'one'" in found["untestable-term"].message
    assert fit(data).balance("income + one").test.pvalue < 1e-4
    for terms, fragment in (
        ("incme", "income"),
        ("debt / amount", "I("),
        ("a ~ b", "not a formula"),
    ):
        with refused(fragment, error=FormulaError):
            fit(data).balance(terms)
    with refused("data['region']"):
        fit(data.assign(region=data.region.mask(data.year > 9, "A"))).balance("C(region)")
    with refused("when the model was made", error=FormulaError):
        fit(data).balance("added_later")
    with refused("Loaded results"):
        pickle.loads(pickle.dumps(fit(data))).balance("income")


def test_summary_statistics_are_pandas(data):
    res = fit(data, bandwidth=0.1)
    frame, eligible = res.describe("income + lag(price)").summary_frame(), cell(data, 0)
    samples = {
        "all": data.dropna(),
        "eligible": eligible,
        "bandwidth": eligible.query("abs(x) < 0.1"),
    }
    for name, votes in samples.items():
        expected = votes.groupby("approve").income.agg(["mean", "std", "min", "max", "count"])
        np.testing.assert_allclose(frame.loc["income"].loc[name], expected)
    assert res.describe().summary_frame().index.unique("term").tolist() == ["price", "vote_margin"]


@METHODS
@pytest.mark.parametrize(
    "errors", [{"cov_type": "nn"}, {"cov_type": "cluster", "cov_kwds": {"groups": "county"}}]
)
def test_a_difference_of_outcomes_is_the_fit_of_their_difference(data, method, errors):
    options = {"method": method, "bandwidth": 0.2, "cohorts": 2, **errors}
    debt = fit(data.sample(frac=1, random_state=0), "debt ~ approve | vote_margin", **options)
    found = debt.minus(fit(data, **options))
    expected = fit(data, "I(debt - price) ~ approve | vote_margin", **options)
    assert_same(found, expected)
    np.testing.assert_allclose(found.conf_int(uniform=True), expected.conf_int(uniform=True))
    loaded = pickle.loads(pickle.dumps(found))
    assert type(loaded) is EventStudyResults
    assert loaded.test_placebo().pvalue == pytest.approx(expected.test_placebo().pvalue)
    assert_same(debt.minus(loaded), fit(data, **options))
    assert loaded.plot().axes[0].has_data()


def test_subgroups_that_share_units_are_summed_by_cluster(data):
    res = fit(data, cov_type="cluster")
    groups = res.by("I(year > 8)")
    assert_same(groups[True], fit(data, cov_type="cluster", subset=data.year > 8))
    late, early = (groups[value].scores.groupby(level="district").sum() for value in (True, False))
    late, early = (s * np.sqrt(1 + 1 / (s.any(axis=1).sum() - 1)) for s in (late, early))
    scores, gap = late.sub(early, fill_value=0), groups[True].minus(groups[False])
    np.testing.assert_allclose(gap.cov_params(), scores.T @ scores)
    assert groups.test().pvalue == pytest.approx(gap.average()["pvalue"])
    cov = groups.cov_params()
    np.testing.assert_allclose(cov.loc["True", "True"], groups[True].cov_params())
    np.testing.assert_allclose(
        cov.loc["True", "False"], late.T @ early.reindex(late.index, fill_value=0)
    )


def test_subgroups_from_separate_frames_match_too(data):
    one, other = (fit(part) for _, part in data.groupby(data.district % 2))
    np.testing.assert_allclose(one.minus(other).bse, np.hypot(one.bse, other.bse))


def test_two_estimands_differ_only_after_the_vote(data, clean):
    gap = fit(data, estimand="itt").minus(clean)
    assert gap.params[:4].tolist() == gap.bse[:4].tolist() == [0] * 4
    assert "the two fits are the same" in flat(gap.summary())
    assert gap.plot(uniform=True).axes[0].has_data()
    with refused("nothing to test"):
        gap.test_placebo()


@pytest.mark.parametrize("last", range(1, 6))
def test_a_duplicate_fit_adds_nothing_to_a_test_of_equal_effects(data, last):
    one = fit(data, window=(0, last), method="joint")
    other = fit(data, window=(0, last), cohorts=2)
    twin = fit(data.assign(price=data.price / 3 * 3), window=(0, last), method="joint")
    with refused("nothing to test"):
        compare({"one": one, "twin": twin}).test()
    expected = compare({"one": one, "other": other}).test()
    found = compare({"one": one, "twin": twin, "other": other}).test()
    assert (found.df, found.pvalue) == (1, pytest.approx(expected.pvalue))


def test_fits_that_do_not_match_are_refused(data, clean):
    with refused("not on one panel"):
        clean.minus(fit(simulate(400, 14, seed=2, hold_threshold=0.9).data))
    for keys in ({"district": data.district.map("{:04d}".format)}, {"year": data.year + 1990}):
        with refused("spell their keys differently"):
            clean.minus(fit(data.assign(**keys)))
    with refused("spell their keys differently", "'1' and '01'"):
        clean.minus(fit(data.assign(district=data.district.map("{:02d}".format))))
    with refused("clusters differ", "county"):
        clean.minus(fit(data, cov_type="cluster", cov_kwds={"groups": "county"}))
    with refused("no event time in common"):
        fit(data, window=(0, 1)).minus(fit(data, window=(2, 3)))
    with refused("no sample of its own"):
        clean.minus(clean).first_stage()
    with refused("2 to 50 values"):
        fit(data).by("income")
    slim = fit(data)
    slim.remove_data()
    with refused("remove_data"):
        clean.minus(slim)


@METHODS
def test_the_effect_for_each_unit_of_a_term_is_the_fuzzy_ratio(data, method):
    votes = cell(data, 0)
    dose = votes.amount * votes.approve
    top, bottom = (static_rd(y, votes.x, **AS_RDROBUST).estimate for y in (votes.Y, dose))
    se = static_rd(votes.Y - top / bottom * dose, votes.x, **AS_RDROBUST).se / bottom
    data["amount"] = data.amount.where(data.approve == 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = fit(data, method=method, **GIVEN).per("amount")
    assert [found.params["tau[0]"], found.bse["tau[0]"]] == pytest.approx([top / bottom, se])


def test_the_effect_for_each_unit_of_another_fit(data):
    price, debt = (fit(data, f"{y} ~ approve | vote_margin", **GIVEN) for y in ("price", "debt"))
    ratio = price.per(debt)
    np.testing.assert_allclose(ratio.params, (price.params / debt.params)[3:])
    data["rest"] = data.price - ratio.params["tau[2]"] * data.debt
    rest = fit(data, "rest ~ approve | vote_margin", **GIVEN)
    assert ratio.bse["tau[2]"] == pytest.approx(rest.bse["tau[2]"] / debt.params["tau[2]"])
    np.testing.assert_allclose(
        price.per(debt, [1, 2]).params, price.params / debt.average([1, 2])["estimate"]
    )
    assert "weak-denominator" in codes(debt.per, price)
    partly_known = fit(data.assign(amount=data.amount.where(data.year > 5)))
    assert "missing-term-values" in codes(partly_known.per, "amount")
    with refused("horizons="):
        price.per("amount", [1])


@pytest.mark.parametrize("cls", [OneStepRD, RecursiveRD, StackedRD])
def test_regressions_have_them_all(data, cls):
    def of(formula, **options):
        return cls.from_formula(formula, data, window=(-2, 2), **options).fit(use_t=True)

    res = of(POOLED)
    gap, expected = (
        of("debt ~ approve | vote_margin").minus(res),
        of("I(debt - price) ~ approve | vote_margin"),
    )
    np.testing.assert_allclose([gap.params, gap.bse], [expected.params, expected.bse])
    assert_same(res.by("region")["b"], of(POOLED, subset=data.region == "b"))
    votes = data.dropna()
    if cls is StackedRD:  # It compares only with the failures that pass nothing for ten years.
        later = np.nansum([at(data, "approve", lead) for lead in range(1, 11)], axis=0)
        votes = data[(data.approve == 1) | (later == 0)].dropna()
        votes = votes[votes.groupby("year").approve.transform("nunique") == 2]
    jump = [
        np.polyfit(side.vote_margin, side.income, 3)[-1] for _, side in votes.groupby("approve")
    ]
    np.testing.assert_allclose(res.balance("income").summary_frame().iloc[0, :2], jump)
    assert res.first_stage("any_passed").params.max() < 0
    np.testing.assert_allclose(res.params / res.per("amount").params, 2, rtol=0.1)
    assert res.describe().summary_frame()["nobs"].iloc[2:4].sum() == len(votes)
    assert "df" in res.summary_frame()
    assert "cluster by unit" in flat(fit(data).minus(res).summary())


def test_a_regression_needs_a_cutoff_only_for_what_is_estimated_at_it(data):
    data["share"] = 50 + 40 * data.vote_margin
    formula = "price ~ approve | share"
    res = OneStepRD.from_formula(formula, data).fit()
    expected = OneStepRD.from_formula(formula, data, subset=data.region == "b").fit()
    assert_same(res.by("region")["b"], expected)
    with refused("cutoff=50"):
        res.first_stage()
    off = OneStepRD.from_formula(formula, data, cutoff=48).fit()
    for each in (res, off):
        counts = each.describe().summary_frame().loc["price"].loc["eligible", "nobs"]
        assert counts.tolist() == data.dropna().groupby("approve").size().tolist()
    for analysis in (off.first_stage, lambda: off.balance("income"), lambda: off.per("amount")):
        assert "cutoff-mismatch" in codes(analysis)


@METHODS
def test_known_truths_are_recovered(method):
    data = processes.two_outcomes(0, n=40_000)
    options = {"method": method, "cov_type": "cluster", **processes.DESIGN}
    price, debt = (
        fit(data, f"{y} ~ approve | vote_margin + late", **options) for y in ("price", "debt")
    )
    groups = price.by("late")
    for res, truth in (
        (groups[False].minus(groups[True]), processes.EFFECT / 2),
        (price.per(debt), 0.75 * processes.EFFECT / 2),
        (debt.per("amount"), 0.5),
        (price.first_stage(), -0.15),
    ):
        assert (abs(res.params - truth) < 3.5 * res.bse).all()
    assert groups.test().pvalue < 1e-6


def test_the_journal_table(data):
    fits = {"A": fit(data, bandwidth=0.2), "B": OneStepRD.from_formula(POOLED, data).fit()}
    labels = {"A": "Dynamic", "price": "House price", 0: "At once"}
    text = flat(compare(fits).summary(2, True, labels, [-1, 0, 1]))
    res, near = fits["A"], cell(data, 0).query("abs(x) < 0.2")
    stars = "*" * sum(res.pvalues["tau[0]"] < [0.1, 0.05, 0.01])
    for expected in (
        f"At once {res.params['tau[0]']:.2f}{stars} ",
        f"Average effect {res.average([0, 1])['estimate']:.2f}",
        f"Votes {res.nobs} ",
        f"to {len(near)} Bandwidth 0.2 ",
        f"Untreated mean {near.query('x < 0').Y.mean():.2f}",
        "Outcome House price House price",
        "ref.",
        "Dynamic B",
    ):
        assert expected in text
    assert "tau[2]" not in text
    with refused("not in the table", "price"):
        compare(fits).summary(labels={"prise": "x"})


def test_notes_are_not_repeated_for_each_column(data):
    res = fit(data, COHORTS)
    text = flat(compare({"a": res, "b": res, "c": fit(data)}).summary())
    assert text.count("dropped-cohort") == text.count("from nearest neighbors") == 1


def test_compare_raises_each_code_once_and_names_the_fits(data, clean):
    few = {"cov_type": "cluster", "cov_kwds": {"groups": data.district % 10}}
    fits = {"a": fit(data, COHORTS), "b": fit(data, COHORTS, **few), "c": clean}
    found = raised(compare, fits)
    assert sorted(each.code for each in found) == sorted(
        {*codes_in(fits["a"]), *codes_in(fits["b"])}
    )
    sources = {each.code: each.sources for each in found}
    assert sources["dropped-cohort"] == ("a", "b")
    assert sources["few-clusters"] == ("b",)
    assert list(compare(fits).diagnostics) == found


def test_by_raises_each_code_once_and_names_the_groups(data):
    data["county"] = data.district.where(data.region == "c", data.district % 12)
    res = fit(data, cov_type="cluster", cov_kwds={"groups": "county"}, window=(0, 1), bandwidth=0.2)
    (found,) = raised(res.by, "region")
    assert (found.code, found.sources) == ("few-clusters", ("region = a", "region = b"))
    groups = res.by("region")
    assert groups.diagnostics == (found,)
    assert ["few-clusters" in codes_in(groups[name]) for name in "abc"] == [True, True, False]


def test_a_test_or_table_of_several_fits_shows_their_diagnostics(data):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.district % 10}, "window": (0, 1)}
    price, debt = (fit(data, f"{y} ~ approve | vote_margin", **options) for y in ("price", "debt"))
    both = compare({"price": price, "debt": debt})
    for combined in (
        both,
        both.test(),
        price.by("region").test(),
        debt.minus(price),
        price.per(debt),
    ):
        assert codes_in(combined).count("few-clusters") == 1
        shown = combined.summary() if hasattr(combined, "summary") else combined
        assert flat(shown).count("few-clusters") == 1


def test_a_deep_copy_can_still_read_terms(data):
    res = fit(data, window=(0, 0), **GIVEN)
    twin = copy.deepcopy(res)
    assert_same(twin.per("amount"), res.per("amount"))
    res.remove_data()
    assert list(twin.by("region")) == list("abc")
    assert twin.balance("income").test.df == 1


def test_labeled_contrasts_work_wherever_a_matrix_is_taken(clean):
    names = clean.params.index
    last = pd.DataFrame([[1.0, 0]], columns=["tau[5]", "tau[0]"])
    effect, variance = clean.params["tau[5]"], clean.bse["tau[5]"] ** 2
    by_tau = pd.Series([1.0], pd.Index([5], name="tau"))
    for contrast in (last, (last, 0), last.iloc[0], [last.iloc[0]], by_tau):
        assert clean.t_test(contrast).effect.item() == pytest.approx(effect)
        assert clean.wald_test(contrast).statistic == pytest.approx(effect**2 / variance)
    assert clean.cov_params(last, other=last).item() == pytest.approx(variance)
    backward = clean.cov_params().iloc[::-1, ::-1]
    assert clean.t_test(last, cov_p=backward).sd.item() ** 2 == pytest.approx(variance)
    np.testing.assert_allclose(clean.cov_params(column=names[::-1]), backward)
    with refused("tau[9]", error=FormulaError):
        clean.t_test(pd.Series(1.0, [*names[1:], "tau[9]"]))


def test_other_statsmodels_habits(clean, tmp_path):
    clean.save(fname=tmp_path / "fit")
    assert_same(type(clean).load(fname=tmp_path / "fit"), clean)
    assert not hasattr(clean, "llf")
    with refused("no likelihood", error=NotImplementedError):
        _ = clean.llf


@pytest.mark.parametrize("cls", [OneStepRD, RecursiveRD, StackedRD])
@pytest.mark.parametrize("growth", [1.0, 1.3])
def test_a_regression_s_intensity_is_right_or_warns(cls, growth):
    """Each dollar adds 1. The panel ends early, so late event times see only the early votes."""
    votes = processes.Votes(0, 6000, n_cohorts=5)
    amount = growth**votes.cohort * votes.rng.uniform(0.8, 1.2, votes.n)
    price = np.outer(amount * votes.won, processes.OFFSETS >= 0) + votes.noise(0.1)
    data = votes.panel(price, np.zeros((votes.n, 3)), size=0.0)
    data = data.assign(amount=amount[data.district]).query("year <= 2004")
    res = cls.from_formula(POOLED, data, window=(0, 3), degree=1).fit()
    ratio = res.per("amount")
    assert (abs(ratio.params - 1) > 3 * ratio.bse).any() == (growth > 1)
    for found in (codes(res.per, "amount"), flat(ratio.summary())):
        assert ("unequal-intensity" in found) == (growth > 1)


@pytest.mark.parametrize("cls", [OneStepRD, RecursiveRD, StackedRD])
def test_later_passes_raise_no_diagnostic_on_a_regression_s_intensity(cls):
    data, _ = processes.retried(0, 0.3)
    res = cls.from_formula(POOLED, data, degree=1, **processes.DESIGN).fit()
    assert "unequal-intensity" not in codes(res.per, "I(1.0 * approve)")


def test_an_intensity_with_no_cutoff_to_jump_at_asks_for_one(data):
    share = data.vote_margin + 0.5
    data = data.assign(vote_margin=share.mask(share == share.min(), -0.1))
    with refused("cutoff="):
        OneStepRD.from_formula(POOLED, data).fit().per("I(2.0 * approve)")


@pytest.mark.parametrize("cls", [OneStepRD, RecursiveRD, StackedRD])
@pytest.mark.parametrize("pass_rate", [0.3, 0.04])
def test_an_omitted_cutoff_that_contradicts_every_pass_is_named(data, cls, pass_rate):
    """Most votes fail and one has a negative share, so the side above 0 seems to be untreated."""
    share = 50 + 40 * (data.vote_margin - data.vote_margin.quantile(1 - pass_rate))
    data = data.assign(vote_margin=share.mask(share == share.min(), -1), approve=share > 50)
    with refused("cutoff=50"):
        cls.from_formula(POOLED, data, window=(0, 0)).fit().per("amount")
    res = cls.from_formula(POOLED, data, window=(0, 0), cutoff=50).fit()
    assert "cutoff-mismatch" not in codes(res.per, "amount")
