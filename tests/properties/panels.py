"""Random panels, built from ballots, with a column for every listed option."""

import functools

import numpy as np
import pandas as pd

from dynrd import build_panel

YEARS = np.arange(2001, 2011)


@functools.lru_cache(maxsize=8)
def draw(seed, keep="best", subset=None, kind=None, calendars=False):
    """With ``keep="first"``, losers may try again; with `subset`, there are two kinds of vote.

    With `kind`, there are three. With `calendars`, the votes are placed by their dates.
    """
    rows, votes, rng = draw_votes(seed, keep, subset, kind)
    keys = {"unit": "district", "time": "year", "running": "margin", "treatment": "approve"}
    build = _build_from_dates if calendars else functools.partial(build_panel, order="month")
    panel = build(rows, votes, **keys, keep=keep, subset=subset, kind=kind)
    return _with_columns(panel, votes, rng)


def draw_votes(seed, keep, subset, kind):
    """Give the rows of a panel, its votes, which carry their rows' labels, and the generator."""
    rng = np.random.default_rng(seed)
    n_units = int(rng.integers(170, 230))
    unit, year = np.arange(n_units).repeat(len(YEARS)), np.tile(YEARS, n_units)
    rows = pd.DataFrame({"district": unit, "year": year})

    def ballots(among, share, **columns):
        votes = rows[among & (rng.random(len(rows)) < share)]
        margin = rng.uniform(-1, 0.9, len(votes))
        amount = rng.uniform(1, 3, len(votes))
        return votes.assign(margin=margin, approve=1 * (margin >= 0), amount=amount, **columns)

    votes = [first := ballots(True, rng.uniform(0.4, 0.55), month=3, school=1)]
    if keep == "first":
        votes += [ballots(rows.index.isin(first.index[first.approve == 0]), 0.3, month=9, school=1)]
    if subset:
        votes += [ballots(True, 0.15, month=3, school=0, purpose="pool")]
    if kind:
        votes += [ballots(True, 0.1, month=month, school=0, purpose="buses") for month in (3, 9)]
    return rows, pd.concat(votes), rng


def from_the_votes(panel):
    """Name the columns that a drawn panel has from its list of votes."""
    own = "margin|approve|amount|month|school|purpose|day|held.*|passed_.*|n_.*"
    return panel.columns[panel.columns.str.fullmatch(own)]


def _build_from_dates(rows, votes, **options):
    """Stretch each period to two fiscal years that end in June or December, and renumber it."""
    outcomes = rows.assign(year=2 * rows.year - 2000, closes=6 + 6 * (rows.district % 2))
    day = pd.to_datetime({"year": 2 * votes.year - 2001, "month": votes.month, "day": 10})
    votes = votes.drop(columns="year").assign(day=day.to_numpy())
    panel = build_panel(outcomes, votes, date="day", year_end="closes", step=2, **options)
    return panel.assign(year=panel.year // 2 + 1000)


def _with_columns(panel, votes, rng):
    n, unit, held = len(panel), panel.district.to_numpy(), panel.held.to_numpy()

    def flags(share):
        return 1 * (rng.random(n) < share)

    def of_unit():
        return rng.normal(size=unit.max() + 1)[unit]

    passes = votes.approve.groupby(level=0).sum().reindex(panel.index, fill_value=0)
    income, size = of_unit(), of_unit()
    effect = (passes * (1 + size / 2)).groupby(unit).cumsum()
    price = effect + income + 0.1 * (panel.year - 2000) + rng.standard_t(6, n) / 2
    return panel.assign(
        approve=panel.approve.fillna(0).astype(int),
        price=price,
        spending=4 * passes + rng.normal(size=n),
        income=income,
        wealth=size + rng.normal(size=n),
        region=unit % 3,
        county=unit // 3,
        urban=unit % 2,
        era=np.where(panel.year < 2006, "early", "late"),
        pupils=rng.uniform(1, 4, n),
        threshold=0.5 * flags(0.3),
        wanted=flags(0.85),
        again=held * flags(0.08),
        beside=flags(0.08),
        defies=held * flags(0.1),
        slip=held * flags(0.015),
        luck=rng.random(n),
        known=(unit % 4 > 0) | (panel.year != 2001 + unit % 9),
        zero=0,
        one=1,
        seven=7.0,
    )
