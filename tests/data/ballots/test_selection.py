"""Whether a period is studied does not depend on how its votes came out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dynrd import build_panel
from tests.messages import codes

KEYS = {"unit": "town", "time": "year", "running": "margin", "treatment": "won", "order": "month"}
OUTCOMES = pd.DataFrame({"town": list("abyz"), "year": 2001})
COLUMNS = ["town", "month", "kind", "margin", "won"]
BYSTANDERS = [("y", 3, "school", 0.3, 1), ("z", 3, "school", -0.3, 0)]

QUESTIONS = st.tuples(
    st.sampled_from([3, 11]),
    st.sampled_from(["school", "school", "pool", "buses"]),
    st.sampled_from([np.nan, 0.01, 0.05, 0.2]),
    st.booleans(),
)


def build(rows, by_kind=False, **options):
    votes = pd.DataFrame([*rows, *BYSTANDERS], columns=COLUMNS).assign(year=2001)
    if by_kind:
        options |= {"subset": votes.kind == "school", "kind": "kind"}
    return build_panel(OUTCOMES, votes, **KEYS, **options)


def studied_date(questions, **options):
    """Return the month of the vote that is studied, or None, and the codes of any warnings."""
    rows = [("a", m, kind, size if won else -size, int(won)) for m, kind, size, won in questions]
    panels = []
    warning = codes(lambda: panels.append(build(rows, **options)))
    period = panels[0].iloc[0]
    return None if np.isnan(period.margin) else period.month, warning


@settings(max_examples=30)
@given(
    st.lists(QUESTIONS, min_size=2, max_size=4), st.sampled_from(["first", "best"]), st.booleans()
)
def test_changing_one_result_does_not_silently_change_what_is_studied(questions, keep, by_kind):
    *same, won = questions[0]
    before, said_before = studied_date(questions, keep=keep, by_kind=by_kind)
    after, said_after = studied_date([(*same, not won), *questions[1:]], keep=keep, by_kind=by_kind)
    if before != after:
        if None in (before, after):
            assert "mixed-tallies" in (said_before if before is None else said_after)
        else:
            assert "replaced-votes" in said_before and "replaced-votes" in said_after


@pytest.mark.parametrize("keep", ["first", "best"])
def test_a_pass_without_a_tally_removes_tallied_wins_along_with_losses(keep):
    rows = [("a", 3, "school", -0.01, 0), ("b", 3, "school", 0.01, 1)]
    rows += [(town, 3, "school", np.nan, 1) for town in "ab"]
    assert codes(build, rows, keep=keep) == ["mixed-tallies"]
    panel = build(rows, keep=keep)
    np.testing.assert_array_equal(panel.margin, [np.nan, np.nan, 0.3, -0.3])
    assert panel.won.tolist() == [1, 1, 1, 0]


def test_a_period_without_a_tally_keeps_its_treatment_and_its_total():
    rows = [("a", 3, "school", -0.01, 0), ("a", 3, "school", np.nan, 1)]
    rows += [("b", 3, "school", 0.01, 1), ("b", 3, "school", np.nan, 0)]
    period = build(rows, total="month").iloc[1]
    assert np.isnan(period.margin)
    assert (period.won, period.month) == (1, 3)


def test_tallies_that_decide_every_period_are_all_studied():
    rows = [("a", 3, "school", -0.01, 0), ("a", 3, "school", np.nan, 0)]
    rows += [("b", 3, "school", 0.01, 1), ("b", 3, "school", np.nan, 1)]
    assert build(rows).margin.tolist() == [-0.01, 0.01, 0.3, -0.3]
    assert not codes(build, rows)


def test_votes_without_a_tally_may_count_as_other_questions():
    rows = [("a", 3, "school", -0.01, 0), ("a", 3, "pool", np.nan, 1)]
    assert not codes(build, rows, by_kind=True)
    assert build(rows, by_kind=True).margin[0] == -0.01


@pytest.mark.parametrize("margins", [(0.01, 0.2), (-0.2, -0.01), (0.2, 0.01)])
def test_the_best_of_two_dates_is_reported_whatever_the_results(margins):
    rows = [("a", m, "school", x, int(x > 0)) for m, x in zip((3, 11), margins, strict=True)]
    assert "replaced-votes" in codes(build, rows)
    assert not codes(build, rows, keep="first")
    assert not codes(build, [("a", 3, *row[2:]) for row in rows])
