"""An analysis works or says why not, is about the fit's votes, and passes on its diagnostics."""

import re

import numpy as np
import pytest

from dynrd import EventStudyResults
from dynrd.diagnostics.fits.dynamic import check_run
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.fitting.dynamic_notes import _explained_placebos
from tests.helpers import assert_same, flat
from tests.properties.cases import figures, record_call
from tests.properties.lists import ANALYSES, REFUSALS, SAID_OTHERWISE


def test_each_analysis_works_or_says_why_not(case):
    for name, recorded in {"fit": case.recorded, **case.analyses}.items():
        if recorded.value is None:
            assert any(text in recorded.text for text in REFUSALS.get(name, [])), (
                name,
                recorded.text,
            )
            continue
        is_dropped = {"dropped-event-time", "dropped-group", "untestable-term"} & set(
            recorded.codes
        )
        assert figures(recorded.value).notna().any(axis=None) or is_dropped, name
        if hasattr(recorded.value, "summary"):
            shown = flat(recorded.value.summary())
            assert "nan" not in shown.split(), name
            for each in recorded.diagnostics:
                assert each.code in [own.code for own in recorded.value.diagnostics], name
                assert each.code in squeezed(shown), name
                # A table of groups names them all, but gives the details for only one.
                for text in each.sources if name == "by" and each.sources else [each.message]:
                    assert squeezed(text.split(": ", 1)[-1]) in squeezed(shown), name


def squeezed(text):
    return "".join(text.split())


def n_studied(case):
    """Count the fit's votes from its own tables."""
    if case.is_dynamic:
        return case.res.sample.loc[0, "missing_outcome":].sum()
    return int(re.search(r"Votes:? ([\d,]+) of", flat(case.res.summary()))[1].replace(",", ""))


def test_an_analysis_counts_the_votes_of_its_fit(case):
    found, n = {name: recorded.value for name, recorded in case.analyses.items()}, n_studied(case)
    assert found["describe"].xs("eligible", level="sample").nobs.sum() == n
    if lost := n - found["balance"].summary_frame().nobs.item():
        assert re.search(
            f"dropped-cohort|leaves out {lost} of them", flat(found["balance"].summary())
        )
    if case.model == "stacked":
        cells = case.res.cells
        assert cells[cells.skipped.isna()].nobs.groupby("cohort").max().sum() == n
    else:  # A stacked fit's first stage also follows the failures that it dropped, and says so.
        assert found["first_stage"].nobs <= n
    if case.is_dynamic:
        baseline = found["sensitivity"].summary_frame().xs("baseline").dropna(subset="estimate")
        np.testing.assert_allclose(baseline.estimate, case.res.params)
        np.testing.assert_allclose(baseline.se, case.res.bse)
    if found.get("trend_bounds") is not None:
        limits = found["trend_bounds"].summary_frame().loc[0, ["ci_lower", "ci_upper"]]
        np.testing.assert_allclose(limits, case.res.summary_frame().loc[0:, limits.columns], 1e-6)


def test_a_subgroup_is_a_subset_with_all_its_diagnostics(case):
    groups, alone = case.analyses["by"], case.among(case.data.urban == 1)
    if groups.value is None:
        assert alone.recorded.value is None
        assert case.among(case.data.urban == 0).recorded.value is None
        return
    if alone.recorded.value is None:
        (dropped,) = (each for each in groups.diagnostics if each.code == "dropped-group")
        assert "urban = 1" in dropped.message
        return
    assert_same(groups.value[1], alone.res)
    assert set(alone.recorded.codes) <= {*groups.codes, *case.recorded.codes}


def test_an_outcome_less_itself_is_nothing_or_names_the_other_votes(case):
    assert not case.res.minus(case.res).params.any()
    data = case.data.assign(price=case.data.price.mask(case.data.district % 3 == 0))
    assert "different-samples" in record_call(case.res.minus, case.but(data).res).codes


def repeated_in(value, diagnostics):
    """Give the codes of a fit's `diagnostics` that an analysis keeps unchanged."""
    kept = value.diagnostics if isinstance(value, EventStudyResults) else ()
    return [each.code for each in diagnostics if each in kept]


@pytest.fixture
def runs(monkeypatch):
    """Every run of the estimator that chooses its own cells, however it is started."""
    found, start = [], EstimationRun.__init__

    def watched(run, *arguments, **options):
        start(run, *arguments, **options)
        if run.plan.fixed_bandwidths is None:
            if run.take_up is not None:
                found.pop()  # A fuzzy run supersedes the run of the jumps that it divides.
            found.append(run)

    monkeypatch.setattr(EstimationRun, "__init__", watched)
    return found


@pytest.mark.extended
def test_an_analysis_has_the_diagnostics_of_every_run_inside_it(case, runs):
    """Two fifths of the units leave small cohorts, so that there is something to say."""
    small = case.but(case.data[case.data.district % 5 < 2])
    if small.recorded.value is None or small.but(outcome="spending").recorded.value is None:
        small = case
    _ = small.res, small.of_spending
    for name in small.repeated(small.res):
        runs.clear()
        recorded = record_call(ANALYSES[name], small.res, small)
        for run in [run for run in runs if len(run.estimated) and recorded.value is not None]:
            is_refit = run.adjust and run.study.design.window == small.settings["window"]
            for found in check_run(run, ["0"] * len(run.estimands), _explained_placebos(run)):
                of_fit = small.recorded.codes
                if found.code in ("dropped-event-time", "dropped-cohort") and not is_refit:
                    of_fit = repeated_in(recorded.value, small.recorded.diagnostics)
                known = [*recorded.codes, *of_fit, *SAID_OTHERWISE.get(name, [])]
                # A permutation's diagnostic is quoted under calibrate's own code.
                is_quoted = "permutation-warnings" in recorded.codes and found.code in recorded.text
                assert found.code in known or is_quoted, f"{name}: {found}"
