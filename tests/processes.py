"""Simulated panels with a known truth, each built to strain one assumption.

Every unit has one focal vote, with three periods before it and three after. Later votes are real
votes too, so fits take ``subset="focal"``. A pass adds its `EFFECT` from then on.
"""

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval
from scipy.special import expit

EFFECT = np.array([0.4, 0.3, 0.2, 0.1])
OFFSETS = np.arange(-3, 4)
DESIGN = {"subset": "focal", "window": (0, 3)}

# Calonico, Cattaneo and Titiunik (2014), models 1 and 2: the polynomials below and above.
CURVES = {
    1: ([0.48, 1.27, 7.18, 20.21, 21.54, 7.33], [0.52, 0.84, -3.00, 7.99, -9.01, 3.56]),
    2: ([3.71, 2.30, 3.28, 1.45, 0.23, 0.03], [0.26, 18.49, -54.81, 74.30, -45.02, 9.83]),
}


class Votes:
    """The focal votes, from which a process builds its panel."""

    def __init__(self, seed, n, n_cohorts=1):
        self.rng, self.n = np.random.default_rng(seed), n
        self.cohort = self.rng.integers(n_cohorts, size=n)
        self.margin = self.rng.normal(0, 0.15, n)
        self.z = self.rng.normal(size=n)

    @property
    def won(self):
        return self.margin > 0

    def draw(self, chance):
        """Mark later periods, each with a unit's `chance`."""
        return self.rng.random((self.n, 3)) < np.reshape(chance, (-1, 1))

    def noise(self, sd):
        return self.rng.normal(0, sd, (self.n, len(OFFSETS)))

    def panel(self, price, passes, fails=False, size=1.0):
        """Add each pass's effects to `price`, those of the focal vote times `size`."""
        n, passed = self.n, np.column_stack([self.won * size, passes])
        price = price + 0.0
        for lag in range(4):
            price[:, 3 + lag :] += passed[:, [lag]] * EFFECT[: 4 - lag]
        margin = np.full(price.shape, np.nan)
        later = np.abs(self.rng.normal(0, 0.15, (n, 3)))
        margin[:, 3] = self.margin
        margin[:, 4:] = np.where(passes, later, np.where(fails, -later, np.nan))
        columns = {
            "district": np.arange(n)[:, None],
            "year": 2000 + self.cohort[:, None] + OFFSETS,
            "price": price,
            "approve": margin > 0,
            "vote_margin": margin,
            "focal": OFFSETS == 0,
            "cohort": self.cohort[:, None],
            "z": self.z[:, None],
        }
        return pd.DataFrame(
            {name: np.broadcast_to(each, price.shape).ravel() for name, each in columns.items()}
        )


def usual_passes(votes):
    return votes.draw(np.where(votes.won, 0.05, 0.2))


def curved(seed, model):
    """The outcome follows the model's curve from the vote on. Its jump is the whole effect."""
    votes = Votes(seed, 1000, 6)
    votes.margin = 2 * votes.rng.beta(2, 4, votes.n) - 1
    below, above = (polyval(votes.margin, side) for side in CURVES[model])
    price = np.outer(np.where(votes.won, above, below), OFFSETS >= 0) + votes.noise(0.1295)
    jump = CURVES[model][1][0] - CURVES[model][0][0]
    return votes.panel(price, usual_passes(votes), size=0.0), np.full(4, jump)


def sloped(seed):
    """Cohorts differ in their margins, and in the slopes of both level and growth."""
    votes = Votes(seed, 1000, 6)
    votes.margin += 0.03 * (votes.cohort - 2.5)
    slope = (votes.cohort - 2.5) * np.where(votes.won, 1, -0.5)
    price = np.outer(slope * votes.margin, 1 + 0.3 * OFFSETS) + votes.noise(0.2)
    return votes.panel(price, usual_passes(votes)), EFFECT


def heavy_tailed(seed):
    """The noise is Student's t with 3 degrees of freedom."""
    votes = Votes(seed, 1000, 6)
    price = 0.2 * votes.rng.standard_t(3, (votes.n, len(OFFSETS)))
    return votes.panel(price, usual_passes(votes)), EFFECT


def varying(seed, n=3000):
    """Effects, re-pass rates and the calendar trend all differ by period."""
    votes = Votes(seed, n, 6)
    size = 0.25 + 0.3 * votes.cohort
    passes = votes.draw(0.03 + 0.05 * np.where(votes.won, votes.cohort, 5 - votes.cohort))
    price = 0.02 * (votes.cohort[:, None] + OFFSETS) ** 2 + votes.noise(0.1)
    return votes.panel(price, passes, size=size), size.mean() * EFFECT


def diverging(seed, gaps, n=1500):
    """Units that pass again by horizon 3 grow faster, by the (untreated, treated) `gaps`.

    Half of the units would pass again in the next period after a loss, and another fifth after a
    win. Each kind has a trend of its own, whichever way its vote goes.
    """
    votes = Votes(seed, n)
    kind = votes.rng.choice(3, n, p=[0.5, 0.2, 0.3])
    trends = np.append(np.linalg.solve([[1, -0.2 / 0.5], [-0.5 / 0.8, 1]], gaps), 0)
    price = np.outer(trends[kind], OFFSETS) + votes.noise(0.1)
    return votes.panel(price, np.outer(kind == votes.won, [True, False, False])), EFFECT


def retried(seed, share=0.2, n=1500, gap=0.0):
    """A `share` of the losers pass later in the same period. Effects last, and differ by unit.

    Units with an effect of 1 often pass again in the next period, and those with 0.2 never do.
    Those that pass later in the vote's period grow faster by `gap`.
    """
    votes = Votes(seed, n)
    large, later = votes.rng.random(n) < 0.4, ~votes.won & (votes.rng.random(n) < share)
    size = np.where(large, 1.0, 0.2)
    price = np.outer(size * (votes.won | later), OFFSETS >= 0) + np.outer(gap * later, OFFSETS)
    passes = np.outer(large & (votes.rng.random(n) < 0.6), [True, False, False])
    data = votes.panel(price + votes.noise(0.1), passes, size=0.0)
    return data.assign(passed_later=np.outer(later, OFFSETS == 0).ravel()), np.full(4, 0.52)


def confounded(seed, n=1500, n_cohorts=3):
    """The covariate z drives both growth and later passes."""
    votes = Votes(seed, n, n_cohorts)
    passes = votes.draw(expit(np.where(votes.won, -3, -1.5) + votes.z))
    return votes.panel(np.outer(0.1 * votes.z, OFFSETS) + votes.noise(0.1), passes), EFFECT


def uneven(seed, role, n=1000, n_cohorts=2):
    """A trait's effect grows in every other cohort, and there those without it pass again more.

    Its `role` is to be "take-up", another kind's pass on the "ballot", or the "condition" z. On the
    ballot, the two shares nearly coincide only in those cohorts.
    """
    votes = Votes(seed, n, n_cohorts)
    rng, odd = votes.rng, votes.cohort % 2
    trait = {
        "take-up": votes.won & (rng.random(n) < 0.6),
        "ballot": (votes.margin + rng.normal(0, np.where(odd, 0.005, 0.3)) > 0) & (votes.z > -0.5),
        "condition": votes.z > 0.25,
    }[role]
    treated = trait if role == "take-up" else votes.won
    effects = 0.3 * treated[:, None] + np.outer(trait * odd, 0.3 * OFFSETS)
    passes = votes.draw(np.where(trait | treated, 0.03, np.where(odd, 0.4, 0.1)))
    data = votes.panel((OFFSETS >= 0) * effects + votes.noise(0.15), passes, size=0.0)
    data.loc[data.focal, "approve"] = treated
    data["passed_other" if role == "ballot" else "z"] = data.focal & trait[data.district]
    return data, 0.3 + 0.15 * np.arange(4) * (role == "take-up")


def drifting(seed, role, n=1000, drift=2.0):
    """A trait's effect and its growth `drift` with the margin. Those without it pass again more.

    Its `role` is to be "take-up", or another kind's pass on the "ballot", with a share close by.
    """
    votes = Votes(seed, n)
    rng, is_take_up = votes.rng, role == "take-up"
    trait = (votes.margin + (0 if is_take_up else rng.normal(0, 0.005, n)) > 0) & (votes.z > -0.25)
    treated = trait if is_take_up else votes.won
    effects = 0.3 * treated[:, None] + np.outer(trait * (0.1 + drift * votes.margin), OFFSETS + 1)
    passes = votes.draw(np.where(trait, 0.03, 0.3))
    data = votes.panel((OFFSETS >= 0) * effects + votes.noise(0.15), passes, size=0.0)
    data.loc[data.focal, "approve"] = treated
    if not is_take_up:
        data["passed_other"] = data.focal & trait[data.district]
    return data, 0.3 + 0.1 * np.arange(1, 5) * is_take_up


def seasonal(seed, role, n=1000):
    """A trait with a growing effect is common in odd years, and rare in even ones.

    Its `role` is as in `drifting`. Those without it pass again more, and all share calendar shocks.
    """
    votes = Votes(seed, n, 4)
    rng, is_take_up = votes.rng, role == "take-up"
    trait = votes.margin + (0 if is_take_up else rng.normal(0, 0.005, n)) > 0
    trait &= rng.random(n) < np.where(votes.cohort % 2, 0.9, 0.2)
    treated = trait if is_take_up else votes.won
    effects = 0.3 * treated[:, None] + np.outer(trait, OFFSETS)
    shocks = rng.normal(size=10)[votes.cohort[:, None] + OFFSETS + 3]
    passes = votes.draw(np.where(trait | treated, 0.03, 0.1 + 0.4 * (votes.cohort % 2)))
    data = votes.panel((OFFSETS >= 0) * effects + shocks + votes.noise(0.15), passes, size=0.0)
    data.loc[data.focal, "approve"] = treated
    if not is_take_up:
        data["passed_other"] = data.focal & trait[data.district]
    return data, 0.3 + np.arange(4) * is_take_up


def unconfounded(seed, n=4000, driver=1.0):
    """Given z, whether a repeat vote passes says nothing of the outcome; holding one does.

    That is Hsu and Shen's assumption. With no `driver`, it holds without z too.
    """
    votes = Votes(seed, n)
    keen = votes.rng.normal(size=n)
    passes, fails = np.zeros((2, n, 3), dtype=bool)
    before = votes.won
    for i in range(3):
        held = votes.rng.random(n) < expit(np.where(before, -1.5, 0) + 0.7 * keen)
        passes[:, i] = held & (votes.rng.random(n) < expit(0.8 * driver * votes.z))
        fails[:, i], before = held & ~passes[:, i], passes[:, i]
    price = np.outer(0.1 * votes.z + 0.05 * keen, 1 + OFFSETS.clip(0)) + votes.noise(0.1)
    return votes.panel(price, passes, fails), EFFECT


def two_outcomes(seed, n=1500):
    """Spending, debt and an amount on shared votes; and units that vote twice, early and late.

    The early vote's effects are `EFFECT` on price, and the late one's half of that. The effect on
    debt is 2 at every horizon, and a pass at the cutoff has an amount of 4 on average.
    """
    early, late = Votes([*np.ravel(seed), 0], n // 2), Votes([*np.ravel(seed), 1], n // 2)
    late.margin = 0.9 * early.margin + 0.44 * late.margin
    late.cohort += len(OFFSETS)
    own = early.rng.normal(0, 0.3, (n // 2, 1))
    parts = []
    for votes, size in ((early, 1.0), (late, 0.5)):
        passes, shared = usual_passes(votes), votes.noise(0.15)
        part = votes.panel(own + shared, passes, size=size)
        debt = (
            2 * part.groupby("district").approve.cumsum() + (2 * shared + votes.noise(0.3)).ravel()
        )
        amount = 4 * votes.rng.exponential(size=len(part)) + 3 * part.vote_margin
        parts.append(part.assign(debt=debt, amount=amount, late=votes is late))
    return pd.concat(parts, ignore_index=True)


def two_kinds(seed, spread, n=1500, shared=0.5, together=0.0, level=0.0, trend=0.0):
    """Give outcomes and a list of ballots, with `n` focal votes of each of two kinds.

    A share of the votes are `shared` ballots, on which the two margins differ by about `spread`.
    Operations add 0.3 for good. Buildings add 0.5 at once, and 0.1 more in each later period.
    Passing both adds `together` too. Any pass makes later ones of either kind less likely. Units
    with a shared ballot are higher by `level` at the vote, and grow faster by `trend`.
    """
    votes = Votes(seed, round(n * (2 - shared)))
    rng, position = votes.rng, np.arange(votes.n)
    margins = np.where(
        [position < n, position >= votes.n - n],
        votes.margin + rng.normal(0, spread / 2**0.5, (2, votes.n)),
        np.nan,
    )
    passed, price, ballots = margins > 0, votes.noise(0.2), []
    price[:, 3:] += together * passed.all(axis=0)[:, None]
    price += np.outer(~np.isnan(margins).any(axis=0), level + trend * OFFSETS)
    for kind, name in enumerate(("operations", "buildings")):
        later = votes.draw(0.16 - 0.06 * passed[0] - 0.06 * passed[1])
        margin = np.column_stack([margins[kind], np.where(later, 0.1, np.nan)])
        for lag in range(4):
            effect = 0.5 + 0.1 * np.arange(4 - lag) if kind else 0.3
            price[:, 3 + lag :] += (margin[:, [lag]] > 0) * effect
        unit, lag = (~np.isnan(margin)).nonzero()
        columns = {"district": unit, "year": 2000 + lag, "vote_margin": margin[unit, lag]}
        ballots.append(pd.DataFrame(columns).assign(kind=name, focal=lag == 0))
    outcomes = votes.panel(price, np.zeros((votes.n, 3)), size=0.0)[["district", "year", "price"]]
    ballots = pd.concat(ballots, ignore_index=True)
    return outcomes, ballots.assign(approve=ballots.vote_margin > 0, month=5)


def fuzzy(seed, always=0.2, never=0.2, n=1000, growth=0.0, own_growth=0.0, n_cohorts=6):
    """Some units are `always` or `never` treated at their vote. The others follow the cutoff.

    The treatment adds 0.5, and `growth` more in each later period; for those always treated,
    `own_growth` more than that. The untreated are far more often treated later. Where there is
    `own_growth`, which breaks the assumption, so are those always treated.
    """
    votes = Votes(seed, n, n_cohorts)
    kind = votes.rng.choice(3, n, p=[always, never, 1 - always - never])
    treated = np.choose(kind, [True, False, votes.won])
    again = ~treated | ((kind == 0) & (own_growth != 0))
    slope = growth + own_growth * (kind == 0)
    effects = (OFFSETS >= 0) * (0.5 + np.outer(slope, OFFSETS))
    level = np.choose(kind, [0.2, -0.2, 0]) + 0.3 * votes.margin
    price = level[:, None] + treated[:, None] * effects + votes.noise(0.15)
    data = votes.panel(price, votes.draw(np.where(again, 0.2, 0.04)), size=0.0)
    data.loc[data.focal, "approve"] = treated
    return data, 0.5 + growth * np.arange(4)
