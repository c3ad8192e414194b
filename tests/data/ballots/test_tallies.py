"""The margin from tallies, and what a list of votes says by itself."""

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from dynrd import Ballots
from tests.benchmarks.tallies import small_electorates
from tests.helpers import flat, refused

KEYS = {"unit": "town", "time": "year", "yes": "yes", "no": "no"}


def votes_of(yes, no, **columns):
    return pd.DataFrame({"town": range(len(yes)), "year": 2001, "yes": yes, "no": no} | columns)


def panel_of(votes, **options):
    return Ballots(votes, **KEYS | options).panel(votes[["town", "year"]].assign(y=0))


@pytest.mark.parametrize("passes", [">", ">="])
@pytest.mark.parametrize(
    ("given", "exact"),
    [
        (0.5, Fraction(1, 2)),
        (0.55, Fraction(11, 20)),
        (np.float32(0.55), Fraction(11, 20)),
        (2 / 3, Fraction(2, 3)),
        (0.666666666666667, Fraction(2, 3)),
        (float(np.float32(2 / 3)), Fraction(2, 3)),
        (Fraction(4, 7), Fraction(4, 7)),
        (0.6667, Fraction(6667, 10_000)),
        (0.5000001, Fraction(5_000_001, 10_000_000)),
        (0.5123456789012345, Fraction("0.5123456789012345")),
    ],
)
def test_the_margin_follows_from_counting_the_votes_needed(given, exact, passes):
    sizes = [1, 2, 3, 7, 20, 21, 100, 300, 30_000]
    tallies = [(int(exact * n) + extra, n) for n in sizes for extra in (0, 1)]
    votes = votes_of([yes for yes, _ in tallies], [n - yes for yes, n in tallies])

    def wins(yes, n):
        return Fraction(yes, n) > exact or (passes == ">=" and Fraction(yes, n) == exact)

    needed = {n: next(k for k in range(n // 2, n + 1) if wins(k, n)) for n in sizes}
    panel = panel_of(votes, threshold=given, passes=passes)
    assert panel["margin"].tolist() == [(yes - needed[n] + 0.5) / n for yes, n in tallies]
    assert panel["passed"].tolist() == [wins(*tally) for tally in tallies]


def test_thresholds_may_differ_and_tallies_may_be_text():
    votes = votes_of(["55", "2,000", "50"], ["45", "1,000", "50"], needs=[0.55, 2 / 3, 0.6])
    panel = panel_of(votes, threshold="needs", passes=">=")
    assert panel["margin"].tolist() == [0.5 / 100, 0.5 / 3000, -9.5 / 100]


def test_a_question_without_a_tally_is_a_vote_without_a_margin():
    votes = votes_of([60, np.nan, 0, 5], [40, np.nan, 0, np.nan], result=[1, 1, 0, 1])
    panel = panel_of(votes, treatment="result")
    assert panel["margin"].isna().tolist() == [False, True, True, True]
    assert panel["held"].all() and panel["result"].tolist() == [1, 1, 0, 1]
    (found,) = Ballots(votes, **KEYS).diagnostics
    assert found.code == "missing-results" and "3 votes" in found.message


@pytest.mark.parametrize(
    ("columns", "options", "fragments"),
    [
        ({"yes": [60, -9]}, {}, ["'yes'", "-9 in row 1"]),
        ({"no": [0.4, 55]}, {}, ["'no'", "0.4 in row 0", "running="]),
        ({"no": [np.inf, 55]}, {}, ["inf in row 0"]),
        ({"yes": np.nan}, {}, ["No question has a tally"]),
        ({}, {"threshold": 55}, ["0.55 for 55%"]),
        ({"t": [0.5, 55]}, {"threshold": "t"}, ["55.0 in row 1"]),
        ({"t": [np.nan, 0.5]}, {"threshold": "t"}, ["nan in row 0"]),
        ({}, {"passes": "<"}, ["'>' or '>='"]),
        ({}, {"cutoff": 0.5}, ["pass threshold="]),
        ({}, {"running": "yes"}, ["not both"]),
        ({}, {"no": None}, ["both yes= and no="]),
        ({}, {"no": "yes"}, ["two columns"]),
        ({}, {"yes": None, "no": None}, ["running="]),
        ({}, {"yes": None, "no": None, "running": "yes", "threshold": 0.6}, ["pass cutoff="]),
        ({}, {"time": None}, ["date=", "time="]),
        ({}, {"kind": "purpose"}, ["kind= names 'purpose'"]),
        ({"margin": 0.1}, {}, ['"margin"', "Rename"]),
        ({"passed": 1}, {}, ['treatment="passed"']),
    ],
)
def test_bad_tallies_and_arguments_are_refused(columns, options, fragments):
    with refused(*fragments):
        Ballots(votes_of([60, 45], [40, 55]).assign(**columns), **KEYS | options)


@pytest.fixture
def listed():
    dates = ["2001-05-01", "2001-05-01", "2001-11-06", "2002-05-07", "2001-05-01"]
    kinds = ["school", "bus", "school", "school", "bus"]
    votes = votes_of([50, 70, 60, 30, 5], [50, 30, 40, 70, 5], date=dates, kind=kinds)
    return votes.assign(town=["a", "a", "a", "a", "b"]).drop(columns="year")


def dated(votes, **options):
    return Ballots(votes, unit="town", date="date", yes="yes", no="no", kind="kind", **options)


def test_the_summary_counts_by_kind(listed):
    text = flat(dated(listed, year_end=12).select(kind="school").summary())
    for row in ("bus 2 2 1 1 0", "school 3 2 1 1 0", "All 5 3 2 2 0", "Studied 3 2 1 1 0"):
        assert row in text
    assert "All 5 4 2 2 0" in flat(dated(listed).summary())
    twice = dated(pd.concat([listed, listed]).assign(amount=1), total="amount")
    assert "duplicate-ballots" in flat(twice.summary())


def test_selections(listed):
    ballots = dated(listed, year_end=12)
    outcomes = pd.DataFrame({"town": ["a", "a", "b"], "year": [2001, 2002, 2001]})
    schools = ballots.select(kind="school")
    first = schools.panel(outcomes).iloc[0]
    assert first[["passed", "passed_later", "passed_other", "n_passed_bus"]].tolist() == [
        0,
        1,
        1,
        1,
    ]
    assert schools.panel(outcomes).equals(ballots.select(listed.kind == "school").panel(outcomes))
    assert "2 are studied" in repr(schools.select(listed.yes >= 50))
    assert ballots.panel(outcomes)["passed"][0] == 1
    with refused("Did you mean 'school'"):
        ballots.select(kind="schools")
    with refused("No question is left"):
        schools.select(kind="bus")
    with refused("Ballots(..., kind=)"):
        Ballots(listed, unit="town", date="date", yes="yes", no="no").select(kind="bus")


def test_ballots_are_an_unchanging_copy(listed):
    outcomes = pd.DataFrame({"town": ["a", "b"], "year": 2001})
    ballots = dated(listed, year_end=12)
    before = ballots.panel(outcomes)
    listed.loc[:, "yes"] = 0
    for kept in (ballots, pickle.loads(pickle.dumps(ballots))):
        pd.testing.assert_frame_equal(kept.panel(outcomes), before)
    with pytest.raises(AttributeError):
        ballots.threshold = 0.6


@pytest.mark.slow
def test_the_correction_removes_the_bias_of_small_electorates():
    found = small_electorates(range(300)).droplevel(1)
    assert found.loc["share", "bias"] > 1
    assert abs(found.loc["tallies", "bias"]) < 3 * found.loc["tallies", "simulation error"]
