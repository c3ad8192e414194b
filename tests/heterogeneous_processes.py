"""Simulated panels of 1,000 votes in which the effect of every pass varies with a covariate, z.

Each process gives the panel and the true direct effect, as a function of z, at event times 0 to 3.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import expit

from tests.processes import CURVES, EFFECT, OFFSETS, Votes, usual_passes

SLOPE = 0.2


def linear(z):
    return EFFECT + SLOPE * z


def panel(votes, price, passes, extra=None):
    """Return every pass, the later ones too, an `extra` effect, which by default is linear in z."""
    extra = SLOPE * votes.z if extra is None else extra
    passed_so_far = np.column_stack([np.zeros((votes.n, 3)), votes.won, passes]).cumsum(axis=1)
    return votes.panel(price + extra[:, None] * passed_so_far, passes)


def standard_lognormal(votes, sigma):
    z = np.exp(sigma * votes.z - sigma**2 / 2)
    return (z - 1) / np.sqrt(np.expm1(sigma**2))


def passes_driven_by(votes):
    return votes.draw(expit(np.where(votes.won, -3, -1.5) + 0.7 * votes.z))


def plain(seed):
    votes = Votes(seed, 1000, 6)
    return panel(votes, 0.3 * votes.z[:, None] + votes.noise(0.2), usual_passes(votes)), linear


def skewed(seed, sigma=0.75):
    """The covariate is lognormal. Its skewness is 3.3, or 6.2 with a `sigma` of 1."""
    votes = Votes(seed, 1000, 6)
    votes.z = standard_lognormal(votes, sigma)
    return panel(votes, 0.3 * votes.z[:, None] + votes.noise(0.2), usual_passes(votes)), linear


def curve(votes, steepening):
    """Return the first of `CURVES` without its jump, and make it steeper where z is high."""
    below, above = (polyval(votes.margin, side) - side[0] for side in CURVES[1])
    return np.outer(np.where(votes.won, above, below) * (1 + steepening * votes.z), OFFSETS >= 0)


def curved(seed, steepening=0.0):
    votes = Votes(seed, 1000, 6)
    votes.margin = 2 * votes.rng.beta(2, 4, votes.n) - 1
    return panel(votes, curve(votes, steepening) + votes.noise(0.1295), usual_passes(votes)), linear


def unlike_cohorts(seed, slope_step=0.0):
    """Cohorts differ in z, in growth, in later passes and in the effect.

    With a `slope_step`, the cohorts with a higher z also have a steeper slope.
    """
    votes = Votes(seed, 1000, 6)
    rank = votes.cohort - 2.5
    votes.z = votes.z + 0.3 * rank
    passes = votes.draw(0.03 + 0.05 * np.where(votes.won, votes.cohort, 5 - votes.cohort))
    price = 0.02 * (votes.cohort[:, None] + OFFSETS) ** 2 + votes.noise(0.2)
    extra = (SLOPE + slope_step * rank) * votes.z + 0.1 * rank
    return panel(votes, price, passes, extra), linear


def confounded(seed):
    """The covariate also drives growth and later passes."""
    votes = Votes(seed, 1000, 6)
    price = np.outer(0.1 * votes.z, OFFSETS) + votes.noise(0.2)
    return panel(votes, price, passes_driven_by(votes)), linear


def everything(seed):
    """A skewed z that drives growth and later passes, a curved outcome, and cohorts that differ."""
    votes = Votes(seed, 1000, 6)
    rank = votes.cohort - 2.5
    votes.z = standard_lognormal(votes, 0.5) + 0.2 * rank
    price = np.outer(0.1 * votes.z, OFFSETS) + 0.02 * (votes.cohort[:, None] + OFFSETS) ** 2
    price = price + curve(votes, 0.5) + votes.noise(0.2)
    return panel(votes, price, passes_driven_by(votes), SLOPE * votes.z + 0.1 * rank), linear


def heavy_tailed(seed):
    """The noise is Student's t with 3 degrees of freedom, and is larger where z is low."""
    votes = Votes(seed, 1000, 6)
    noise = 0.15 * votes.rng.standard_t(3, (votes.n, len(OFFSETS)))
    return panel(votes, noise * np.exp(-0.4 * votes.z)[:, None], usual_passes(votes)), linear


def drifting(seed):
    """The covariate rises over the years, which have shocks of their own and fewer later passes."""
    votes = Votes(seed, 1000, 6)
    votes.z = 0.6 * votes.z + 0.45 * (votes.cohort - 2.5)
    shocks = votes.rng.normal(size=12)[votes.cohort[:, None] + OFFSETS + 3]
    passes = votes.draw(np.where(votes.won, 0.03, 0.4 - 0.07 * votes.cohort))
    price = np.outer(0.2 * votes.z, OFFSETS) + shocks + votes.noise(0.2)
    return panel(votes, price, passes), linear


def shared_ballots(seed):
    """Half of the ballots have another question, with nearly the same share of the votes.

    Its effect grows over time, and rises with z. Passing it makes later passes rarer.
    """
    votes = Votes(seed, 1000, 3)
    other = (votes.margin + votes.rng.normal(0, 0.01, votes.n) > 0) & (votes.rng.random(1000) < 0.5)
    price = np.outer(other * (0.3 + 0.2 * votes.z), (OFFSETS + 1).clip(0)) + votes.noise(0.2)
    data = panel(votes, price, votes.draw(np.where(other, 0.03, 0.2)))
    return data.assign(passed_other=data.focal & other[data.district]), linear


def rare_group(seed, share):
    """The covariate is an indicator for a small `share` of the units."""
    votes = Votes(seed, 1000, 6)
    votes.z = 1.0 * (votes.rng.random(votes.n) < share)
    return panel(votes, votes.noise(0.2), usual_passes(votes)), linear


def quadratic_effect(seed):
    votes = Votes(seed, 1000, 6)
    extra = SLOPE * votes.z + 0.1 * votes.z**2
    data = panel(votes, votes.noise(0.2), usual_passes(votes), extra)
    return data, lambda z: linear(z) + 0.1 * z**2


def quadratic_growth(seed):
    """The effect is linear in z, but growth is not, and z drives later passes."""
    votes = Votes(seed, 1000, 6)
    price = np.outer(0.05 * votes.z**2, OFFSETS) + votes.noise(0.2)
    return panel(votes, price, passes_driven_by(votes)), linear
