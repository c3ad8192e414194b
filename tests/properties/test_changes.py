"""What should not matter to a fit does not, and neither does it to any analysis."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

from dynrd import Ballots, EventStudyResults
from tests.helpers import assert_same
from tests.properties import panels
from tests.properties.cases import assert_alike, assert_analyses_alike, clash, takes
from tests.properties.lists import NEUTRAL, READS_MORE

LITTLE = 0.5
"""In standard errors. One vote of hundreds moves an estimate by about a twentieth of one."""


@pytest.mark.extended
def test_rows_that_no_studied_vote_reads_change_nothing(case):
    """Units outside the subset are added, and other unread values are made wild."""
    data, own = case.data.copy(), case.studied
    data.loc[~own, ["wealth", "amount", "urban"]] = 1000, 1000, 5
    if case.is_dynamic:  # The regressions take every row of a unit as its baseline.
        unread = ~np.isin(case.clock, np.add.outer(case.clock[own].to_numpy(), range(-2, 3)))
        data.loc[unread, ["price", "spending"]] += 3
    added = data[data.district < 12].assign(wanted=0, pupils=np.nan, income=50, zero=1)
    added = added.assign(district=added.district + 1000, county=-1, margin=3 * added.margin)
    added[["price", "spending"]] *= np.nan if case.model == "one-step" else 3
    added = added.assign(again=1, beside=1)
    flags = {}
    if "votes" not in case.settings:
        flags = {"passed_later": "zero", "passed_other": "zero"}
        flags = {name: case.settings.get(name, column) for name, column in flags.items()}
        if case.settings.get("estimand") == "hsu-shen":  # It refuses any pass of another kind.
            del flags["passed_other"]
    data["wanted"] = data[case.settings.get("subset", "one")]
    changed = case.but(pd.concat([added, data]), subset="wanted", **flags)
    found = changed.analyze(changed.res)
    assert_analyses_alike({k: found[k] for k in found if k not in READS_MORE}, case.analyses)


@pytest.mark.extended
def test_one_studied_vote_changes_little(case):
    """It is flagged, or loses its outcome. The bandwidth is fixed, and leaves it out.

    No vote inside the bandwidth reads its period, either.
    After any later pass, every vote needs the outcome of the period before, as the summary says.
    """
    if case.is_dynamic:
        case = case.among((case.clock - 1).isin(case.clock[case.data.price.notna()]))
        case = case.but(bandwidth=0.7, bias_bandwidth=0.7)
    data = case.data
    near = case.clock[case.studied & (data.margin.abs() < 0.7)].to_numpy()
    apart = ~np.isin(case.clock, np.add.outer(near, range(-2, 3)))
    losses = data[case.studied & apart & (data.approve == 0) & data.year.between(2004, 2007)]
    is_it = data.index == (losses.margin + 0.8).abs().idxmin()
    changes = {"price": case.but(data.assign(price=data.price.mask(is_it)))}
    for option in ("passed_later", "passed_other"):
        column = case.settings.get(option, option)
        flagged = data.assign(**{column: np.where(is_it, 1, data.get(column, 0))})
        changes[option] = case.but(flagged, **{option: column})
    has_counts = "kind" in case.settings.get("votes", {})  # They must agree with the indicator.
    if has_counts or clash([case.model, *({"hsu-shen"} & set(case.options)), "other passes"]):
        del changes["passed_other"]
    if case.model == "recursive" and not {"votes", "passed_later"} & set(case.settings):
        del changes["passed_later"]  # With the first, it starts to estimate pi[0], which is noisy.
    for name, changed in changes.items():
        moved = (changed.res.params - case.res.params).abs() / case.res.bse
        assert moved.max() < LITTLE, name
        assert moved.notna().all() or "Left out" in case.recorded.text + changed.recorded.text, name


def neutral(case, names):
    """Add those of the `names` that suit the case, and that leave its own settings alone."""
    for settings, unless in map(NEUTRAL.get, names):
        present = {case.model, *case.settings}
        if takes(case.model, settings) and not present & {*settings, *unless}:
            case = case.but(**settings)
    return case


@pytest.mark.extended
def test_options_that_say_nothing_new_change_nothing(case):
    changed = neutral(case, np.random.default_rng(case.seed).permutation(list(NEUTRAL)))
    found = changed.analyze(changed.res)
    if "fuzzy" in changed.changes:
        for name in ("fit_bias_aware", "heterogeneity", "heterogeneity, at"):
            found.pop(name, None)  # It refuses the option, whatever the data.
        del found["per"]  # Only a fuzzy fit adjusts the dose for covariates, like its take-up.
    assert_analyses_alike(found, case.analyses)


@pytest.mark.extended
def test_two_tables_give_what_the_built_panel_gives(case):
    """The ballots replace the options that describe the votes, and the outcomes are shuffled."""
    how = case.settings.get("votes", {})
    votes = panels.draw_votes(case.seed, how.get("keep"), how.get("subset"), how.get("kind"))[1]
    votes = votes[votes.index.isin(case.data.index)]
    outcomes = case.data.drop(columns=panels.from_the_votes(case.data)).sample(
        frac=1, random_state=0
    )
    changes = {"held": None, "passed_later": None, "passed_other": None}
    if "held" in case.settings:
        changes["running"] = "margin"
    built = case.but(**changes)
    keys = {"unit": "district", "time": "year", "order": "month", "treatment": "approve"}
    if case.seed % 2:  # So many vote that the tallies give half the drawn margin, up to rounding.
        yes = np.round((1 + votes["margin"]) * 2.0**49)
        votes = votes.drop(columns="margin").assign(yes=yes, no=2.0**50 - yes)
        ballots = Ballots(votes, **keys, yes="yes", no="no", kind=how.get("kind"))
        running = built.settings.get("running", "margin")
        changes["running"] = running.replace("margin", "I(2 * margin)")
    else:
        ballots = Ballots(votes, **keys, running="margin", kind=how.get("kind"))
    if "subset" in how:
        ballots = ballots.select(how["subset"])
    joined = case.but(outcomes, **changes, ballots=ballots)
    res = pickle.loads(pickle.dumps(joined.res))
    assert_same(res, built.res, rtol=1e-6)
    assert joined.recorded.codes == built.recorded.codes
    assert_analyses_alike(joined.analyze(joined.res), built.analyses)


def test_order_labels_and_scale_change_nothing(case):
    data = case.data.sample(frac=1, random_state=case.seed)
    data = data.assign(district=(999 - data.district).astype(str), price=1e6 * (5 - data.price))
    assert_same(case.but(data.assign(pupils=data.pupils / 1e4)).res, case.res, -1e6, 1e-6)


def test_a_fit_survives_saving(case):
    case.res.save(file := io.BytesIO())
    file.seek(0)
    loaded = EventStudyResults.load(file)
    assert str(loaded.summary()) == str(case.res.summary())
    for name, recorded in case.analyze(loaded).items():
        if "cannot read a term" not in recorded.text:
            assert recorded.text == case.analyses[name].text, name
            assert_analyses_alike({name: recorded}, case.analyses)
    if "cov_kwds" not in case.settings:  # A loaded model can cluster by unit alone.
        assert_same(case.fit(loaded.model), case.res)
    loaded.remove_data()
    for name, recorded in case.analyze(loaded).items():
        if "remove_data()" not in recorded.text and case.analyses[name].value is not None:
            assert_analyses_alike({name: recorded}, case.analyses)


def test_what_an_analysis_returns_survives_pickling(case):
    for name, recorded in case.analyses.items():
        if hasattr(recorded.value, "summary"):
            copy = pickle.loads(pickle.dumps(recorded.value))
            assert_alike(copy, recorded.value, name)
            assert str(copy.summary()) == str(recorded.value.summary()), name
