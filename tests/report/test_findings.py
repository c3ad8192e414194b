"""What a report finds: on real data, with each fault put in on purpose, and for every model."""

import io
import pickle
import re
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from dynrd import (
    EventStudyResults,
    FormulaError,
    OneStepRD,
    RecursiveRD,
    StackedRD,
    build_panel,
    datasets,
)
from dynrd.core import traits
from dynrd.diagnostics.catalog import diagnose
from dynrd.report import checks, design, robustness
from dynrd.report.findings import Finding
from tests import processes
from tests.benchmarks import report as benchmark
from tests.helpers import POOLED, california_panel, fit, flat, refused
from tests.messages import codes_in
from tests.processes import OFFSETS, Votes, usual_passes

CHECKS = {"warnings", "sample", "density", "balance", "first_stage", "effect", "placebo"}
CHECKS |= {"cohorts", "trends", "bounds", "sensitivity"}
FOCAL = {"subset": "focal", "window": (-2, 1), "covered": (1997, 2003)}


def raised(report):
    return set(report.findings.query("concern").index)


def not_run(report):
    findings = report.findings
    assert set(findings.index) == CHECKS
    assert findings["concern"].dtype == bool
    skipped = findings[~findings["ran"]]
    assert not skipped["concern"].any()
    assert skipped["result"].str.match(r"Not run\. \w").all()
    assert flat(report.summary()).count("NOT RUN") == len(skipped)
    return set(skipped.index)


def reloaded(results, **options):
    results.save(file := io.BytesIO(), **options)
    return EventStudyResults.load(io.BytesIO(file.getvalue()))


def test_texas_raises_the_placebos_and_keeps_every_warning(texas_report):
    text = flat(texas_report.summary())
    assert "placebo" in raised(texas_report)
    assert not not_run(texas_report)
    assert text.index("The placebos find") < text.index("Every check")
    assert "little power" in texas_report.findings.loc["trends", "result"]
    assert "The fit's warnings: dropped-cohort:" in text
    assert "Common trends: dropped-cohort:" in text
    assert max(map(len, str(texas_report).splitlines())) <= 80


@pytest.mark.extended
def test_california_raises_balance(california_folder):
    panel = california_panel(california_folder, keep="first", order="month")
    design = {"cutoff": "threshold", "mismatch": "drop", "cohorts": 3, "time_effects": True}
    formula = "capital_outlay ~ result + lag(capital_outlay) | share"
    results = fit(panel, formula, method="joint", cov_type="cluster", **design)
    report = results.report("np.log(lag(pupils)) + lag(spending) + lag(debt)")
    assert "balance" in raised(report)
    assert "np.log(lag(pupils))" in report.findings.loc["balance", "result"]


def panel(price=lambda votes: 0, passes=usual_passes, n=1000, prepare=lambda votes: None):
    votes = Votes(0, n)
    prepare(votes)
    return votes.panel(price(votes) + votes.noise(0.1), passes(votes))


def steer(votes):
    votes.margin[(votes.margin > -0.04) & (votes.margin < 0) & (votes.z > -1)] *= -1


def tie(votes):
    votes.margin[:30] = 0


def after(size):
    return np.outer(size, OFFSETS >= 0)


def fuzzy_with(take_up):
    data = processes.fuzzy(0, (1 - take_up) / 2, (1 - take_up) / 2, n_cohorts=1)[0]
    return fit(data, fuzzy=True, **FOCAL)


def moved_covariate():
    data = panel()
    data["z"] += 3 * data["approve"]
    return fit(data, "price ~ approve + z | vote_margin", **FOCAL)


def without_outcomes(chosen):
    data = panel()
    gone = chosen(data[data["focal"]].set_index("district"))
    return fit(data.assign(price=data["price"].mask(data["district"].map(gone))), **FOCAL)


def only_a_trend():
    """The vote has no effect, but the units that pass again after a loss grow faster."""
    votes = Votes(0, 3000)
    keen = votes.z > 0
    price = np.outer(0.3 * keen, OFFSETS) + votes.noise(0.1)
    again = np.where(votes.won, votes.rng.random(votes.n) < 0.15, keen)
    data = votes.panel(price, np.outer(again, [True, False, False]), size=0.0)
    return fit(data, method="joint", **FOCAL | {"window": (-2, 3)})


def by_cohort(size):
    votes = Votes(0, 1000, 2)
    data = votes.panel(votes.noise(0.1), usual_passes(votes), size=size(votes))
    return fit(data, POOLED + " + cohort", **FOCAL | {"covered": (1997, 2004)})


FAULTS = {
    "Few votes stand": ("sample", lambda: fit(panel(n=60), **FOCAL)),
    "Many votes are left out": (
        "sample",
        lambda: fit(panel(passes=lambda v: v.draw(1.0 * ~v.won)), **FOCAL),
    ),
    "lost to missing values": ("sample", lambda: without_outcomes(lambda v: v.z > 0)),
    "Attrition differs": (
        "sample",
        lambda: without_outcomes(lambda v: v.approve & (v.z > 0.1)),
    ),
    "Votes heap": ("density", lambda: fit(panel(prepare=steer), **FOCAL)),
    "Many votes are exactly at": ("density", lambda: fit(panel(prepare=tie), **FOCAL)),
    "not balanced": ("balance", lambda: fit(panel(lambda v: 0.3 * v.won[:, None]), **FOCAL)),
    "Nearly every unit": (
        "first_stage",
        lambda: fit(
            panel(passes=lambda v: v.draw(np.where(v.won, 0.1, 0.96)), n=3000),
            method="joint",
            **FOCAL,
        ),
    ),
    "hardly changes take-up": ("first_stage", lambda: fuzzy_with(0.05)),
    "The placebos find": (
        "placebo",
        lambda: fit(panel(lambda v: np.outer(0.2 * v.won, OFFSETS == -2)), **FOCAL),
    ),
    "differs between cohorts": ("cohorts", lambda: by_cohort(lambda v: 1 + v.cohort)),
    "Trends differed": ("trends", lambda: fit(processes.diverging(0, (0.1, 0.1))[0], **FOCAL)),
    "could explain the effect": ("bounds", only_a_trend),
    "hangs on a choice": (
        "sensitivity",
        lambda: fit(panel(lambda v: after(np.tanh(v.margin / 0.04))), bandwidth=0.2, **FOCAL),
    ),
    "where there is no cutoff": (
        "sensitivity",
        lambda: fit(panel(lambda v: after(v.margin > 0.1)), **FOCAL),
    ),
    "may be post-treatment": ("warnings", moved_covariate),
    "denominator is weak": ("warnings", lambda: fit(panel(), **FOCAL).per("z")),
    "may be too small": (
        "warnings",
        lambda: fit(
            panel().assign(county=lambda data: data.district % 8),
            cov_type="cluster",
            cov_kwds={"groups": "county"},
            **FOCAL,
        ),
    ),
    "window may leave out": (
        "warnings",
        lambda: OneStepRD.from_formula(POOLED, datasets.load_referenda(), window=(1, 3)).fit(),
    ),
}


# These concerns come from a diagnostic with this code. They are quick enough to run by default.
CODES = {
    "lost to missing values": "missing-values",
    "Attrition differs": "differential-attrition",
    "Many votes are exactly at": "ties-at-cutoff",
    "hardly changes take-up": "weak-first-stage",
    "may be post-treatment": "post-treatment",
    "denominator is weak": "weak-denominator",
    "may be too small": "few-clusters",
}


@pytest.mark.parametrize(
    "title", [pytest.param(t, marks=[] if t in CODES else pytest.mark.slow) for t in FAULTS]
)
def test_a_fault_raises_its_concern_and_the_report_opens_with_it(title):
    check, results = FAULTS[title]
    report = results().report()
    opening = flat(report.summary()).split("Every check")[0]
    assert check in raised(report)
    assert title in opening
    if title in CODES:
        assert (CODES[title], "serious") in {(d.code, d.severity) for d in report.diagnostics}
    assert opening.count("What it means.") == opening.count("What to try.") >= len(raised(report))


def test_a_second_defect_does_not_clear_the_first(data):
    def report(first, last):
        kept = data["year"].between(data["year"].min() + first, data["year"].max() - last)
        votes = data.assign(
            vote_margin=data["vote_margin"].where(kept), approve=data["approve"].where(kept, 0)
        )
        return OneStepRD.from_formula(POOLED, votes).fit().report()

    one, both = report(0, 5), report(5, 5)
    assert "votes-start-late" in set(codes_in(both)) - set(codes_in(one))
    for found in (one, both):
        (early,) = (each for each in found.diagnostics if each.code == "votes-end-early")
        assert early.severity == "serious"
        assert "warnings" in raised(found)
        assert early.message in found.findings.loc["warnings", "result"]


@pytest.mark.parametrize("ran", [True, False])
@pytest.mark.parametrize("of_fit", [[], ["dropped-cohort"], ["dropped-cohort", "missing-values"]])
def test_the_count_of_serious_warnings_agrees_with_the_concerns(of_fit, ran):
    ties = diagnose("ties-at-cutoff", "Seen.", "Try.")
    findings = {"sample": Finding("", ran=ran), "density": Finding("", ran=ran, diagnostics=[ties])}
    found = checks.with_warnings(findings, [diagnose(code, "Seen.", "Try.") for code in of_fit])
    overview, is_serious = found["warnings"].result, "missing-values" in of_fit
    assert sum(len(each.concerns) for each in found.values()) == 1 + is_serious
    assert re.findall(r"(\d+) serious", overview) == (["1"] if is_serious else [])
    assert ("See also" in overview) == bool(found["sample"].concerns)


def test_no_concern_comes_from_dividing_zero_by_zero():
    """Without noise, every placebo, gap and change is zero, and so is its standard error."""
    votes = Votes(0, 400)
    results = fit(votes.panel(votes.noise(0), usual_passes(votes)), **FOCAL)
    assert codes_in(results) == ["exact-fit"]
    assert raised(results.report()) == {"warnings"}
    assert raised(results.minus(results).report()) == {"warnings"}


@pytest.mark.slow
@pytest.mark.parametrize("fitted", [benchmark.recommended, benchmark.default])
def test_clean_panels_average_at_most_half_a_concern(fitted):
    assert benchmark.concerns(fitted, **benchmark.EQUAL_EFFECTS)["mean"] <= 0.5


def test_the_defaults_are_the_lags_and_the_ordinary_rd_that_a_user_would_fit(data):
    design = {"window": (-2, 2), "donut": 0.002, "cov_type": "cluster"}
    results, formula = fit(data, **design), "lag(price) + lag(price, 2) + lag(price, 3)"
    found = results.report().findings["result"]
    assert f"p = {results.balance(formula).test.pvalue:.3f}" in found["balance"]
    ordinary = fit(data, estimand="itt", **design).average()
    assert "gives {estimate:.3g} (95% interval {ci_lower:.3g}".format(**ordinary) in found["effect"]


def test_a_loaded_file_gives_the_same_report_but_cannot_read_terms():
    results = fit(panel(n=300), **FOCAL)
    loaded = reloaded(results)
    assert str(loaded.report()) == str(results.report())
    assert "cannot read a term" in loaded.report("district").findings.loc["balance", "result"]


def test_without_data_little_can_run_and_the_report_says_so(clean):
    report = reloaded(clean, remove_data=True).report()
    assert not_run(report) == CHECKS - {"warnings", "sample", "placebo"}
    assert "8 checks could not run" in str(report)
    assert report._repr_html_().count("<svg") == 1


@pytest.mark.parametrize("cls", [OneStepRD, RecursiveRD, StackedRD])
def test_a_regression_gets_the_checks_that_it_has(cls):
    report = cls.from_formula(POOLED, panel(n=300), window=(-2, 1)).fit().report()
    lacking = {"cohorts", "trends", "bounds", "sensitivity"}
    assert lacking - {"cohorts"} <= not_run(report) <= lacking
    assert f"{cls.__name__}: {POOLED}" in str(report)


def test_a_fuzzy_fit_reports_its_take_up():
    report = fuzzy_with(0.7).report()
    assert not_run(report) == {"cohorts"}
    assert "first_stage" not in raised(report)
    assert "Take-up jumps by" in report.findings.loc["first_stage", "result"]


def test_other_kinds_of_vote():
    outcomes, ballots = processes.two_kinds(0, 0.05, n=600)
    keys = {"unit": "district", "time": "year", "running": "vote_margin", "treatment": "approve"}
    data = build_panel(outcomes, ballots, subset=ballots.kind == "operations", **keys)
    report = fit(data, method="joint", **FOCAL | {"subset": data.year == 2000}).report()
    assert not_run(report) == {"cohorts"}
    assert "Other passes" in str(report)


def test_a_group_of_an_ordinary_rd_and_a_difference(data):
    groups = fit(data, estimand="itt", window=(-2, 1)).by("I(district > 200)")
    report = groups[True].report("lag(price)")
    assert not_run(report) == {"cohorts", "trends", "bounds"}
    assert f"uses {groups[True].nobs} of" in report.findings.loc["sample", "result"]
    assert not_run(groups[True].minus(groups[False]).report()) == CHECKS - {"warnings", "placebo"}


def test_without_the_extra_the_density_is_not_run(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "rddensity", None)
    report = OneStepRD.from_formula(POOLED, data).fit().report()
    assert "density" in not_run(report)
    assert "pip install rddensity" in report.findings.loc["density", "result"]


def test_terms_see_the_callers_names_and_a_wrong_one_is_refused(data):
    results, limit = OneStepRD.from_formula(POOLED, data).fit(), 200  # noqa: F841
    assert results.report("I(district > limit)").findings.loc["balance", "ran"]
    with refused("prize", error=FormulaError):
        results.report("lag(prize)")


def test_a_report_outlasts_remove_data_and_pickles(data):
    results = OneStepRD.from_formula(POOLED, data).fit()
    report = results.report()
    results.remove_data()
    copy = pickle.loads(pickle.dumps(report))
    assert str(copy) == str(report)
    assert copy._repr_html_().count("<svg") == 5


@pytest.mark.parametrize(
    ("code", "title"),
    [("few-comparison-units", "comparison group"), ("outdated-file", "gave a serious warning")],
)
def test_a_serious_warning_has_a_heading_for_its_kind(code, title):
    (concern,) = checks.with_warnings({}, [diagnose(code, "Seen.", "Try.")])["warnings"].concerns
    assert title in concern.title


@pytest.mark.extended
def test_the_report_explains_the_first_stage_and_calls_no_bound_a_test(texas_report):
    assert (
        "bias-corrected local estimates"
        in texas_report._findings["first_stage"].summaries[0].as_text()
    )
    assert "test" not in Finding("Bounds.", weak=True).in_words


@pytest.mark.parametrize("smallest", [0.02, 0.06])
def test_balance_names_a_small_single_p_value_without_a_concern(smallest):
    frame = pd.DataFrame({"se": 1.0, "pvalue": [0.5, smallest]}, index=["size", "income"])
    balance = SimpleNamespace(
        summary_frame=lambda: frame, summary=str, test=SimpleNamespace(pvalue=0.2), diagnostics=()
    )
    found = design.balance(
        SimpleNamespace(
            balance=lambda: balance,
            terms="size + income",
            specification=SimpleNamespace(model=traits.DYNAMIC),
        )
    )
    assert not found.concerns
    assert ("income" in found.result) == ("p = 0.020" in found.result) == (smallest < 0.05)


@pytest.mark.parametrize(("bias", "status"), [(0.05, "No concern"), (0.1, "Little power")])
def test_trends_have_little_power_if_the_missed_bias_could_be_the_whole_effect(bias, status):
    """The interval is wider than either bias, so only the estimate of -0.1 tells them apart."""
    pairs = pd.DataFrame({"pvalue": [0.5], "detectable": 0.2, "bias": bias})
    test = SimpleNamespace(summary_frame=lambda: pairs, summary=str, horizon=2, diagnostics=())
    subject = SimpleNamespace(
        results=SimpleNamespace(test_common_trends=lambda horizon: test),
        frame=pd.DataFrame({"estimate": -0.1, "ci_upper": 0.4}, index=[2]),
    )
    assert robustness.trends(subject).status == status
