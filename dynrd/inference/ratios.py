"""Anderson and Rubin's confidence sets, which hold however weak a ratio's denominator is.

For ``r = a / c``, the set is every ``theta`` with ``|a - theta c| <= t * norm(s_a - theta s_c)``.
As ``s_a = c s_r + r s_c``, that is a quadratic in ``d = theta - r``::

    (c^2 - t^2 var(c)) d^2 + 2 t^2 c cov(r, c) d - t^2 c^2 var(r) <= 0
"""

import numpy as np

from dynrd.core.arrays import Array, Floats
from dynrd.core.records import Denominator


def denominator(values: Floats, of_ratio: Floats, own: Floats) -> Denominator:
    """Keep what the sets need, from the independent scores of the ratios and of their `values`."""
    return Denominator(values, np.linalg.norm(own, axis=1), (of_ratio * own).sum(axis=1))


def anderson_rubin(ratio: Floats, se: Floats, bottom: Denominator, t: Floats) -> dict[str, Array]:
    """Give the roots, and whether the set lies between them, outside them or everywhere."""
    square, linear = 1 - (t * bottom.se / bottom.values) ** 2, t**2 * bottom.cov / bottom.values
    discriminant = linear**2 + square * (t * se) ** 2
    bounded, is_split = square > 0, discriminant > 0
    with np.errstate(all="ignore"):
        roots = (-linear + np.outer([-1, 1], np.sqrt(discriminant))) / square
    lower, upper = np.where(
        bounded | is_split, ratio + np.sort(roots, axis=0), [[-np.inf], [np.inf]]
    )
    shape = np.select([bounded, is_split], ["interval", "rays"], "everything").astype(object)
    return {"lower": lower, "upper": upper, "shape": shape}
