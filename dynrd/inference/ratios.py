"""Anderson-Rubin confidence sets for ratios, which stay valid when the denominator is weak.

For the ratio ``r = a / c``, the set holds every ``theta`` at which the test of ``a - theta c = 0``
does not reject: ``|a - theta c| <= t * norm(s_a - theta s_c)``. Here ``s`` is an influence function
and ``t`` is the critical value. Since ``s_a = c s_r + r s_c``, the condition is a quadratic
inequality in ``d = theta - r``::

    (c^2 - t^2 var(c)) d^2 + 2 t^2 c cov(r, c) d - t^2 c^2 var(r) <= 0
"""

import numpy as np

from dynrd.core.arrays import Array, Floats
from dynrd.core.records import Denominator


def denominator(values: Floats, ratio_influence: Floats, influence: Floats) -> Denominator:
    """Return the denominators' `values`, standard errors and covariances with their ratios.

    `influence` belongs to the denominators. It and `ratio_influence` must be summed by cluster.
    """
    return Denominator(
        values, np.linalg.norm(influence, axis=1), (ratio_influence * influence).sum(axis=1)
    )


def anderson_rubin(ratio: Floats, se: Floats, divisor: Denominator, t: Floats) -> dict[str, Array]:
    """Return the Anderson-Rubin set of each ratio, as the columns lower, upper and shape.

    `se` is the ratio's delta-method standard error, and `t` the critical value. The shape is
    "interval" if the set lies between the two limits, which happens when the denominator is
    statistically significant. Otherwise it is "rays", which lie outside them, or "everything".
    """
    # The module's inequality, divided by c^2. `linear` is half of the coefficient of d.
    quadratic, linear = (
        1 - (t * divisor.se / divisor.values) ** 2,
        t**2 * divisor.cov / divisor.values,
    )
    discriminant = linear**2 + quadratic * (t * se) ** 2
    bounded, has_roots = quadratic > 0, discriminant > 0
    with np.errstate(all="ignore"):
        roots = (-linear + np.outer([-1, 1], np.sqrt(discriminant))) / quadratic
    lower, upper = np.where(
        bounded | has_roots, ratio + np.sort(roots, axis=0), [[-np.inf], [np.inf]]
    )
    shape = np.select([bounded, has_roots], ["interval", "rays"], "everything").astype(object)
    return {"lower": lower, "upper": upper, "shape": shape}
