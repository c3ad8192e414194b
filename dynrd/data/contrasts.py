"""Align the contrasts, covariance matrices and weights that users pass with a fit's parameters.

Users may label these by parameter name, such as "tau[2]", or by event time (periods since the
vote). The results classes need plain arrays in the order of the estimated event times.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.wording import quote, some, tau_name, tau_names


def align_contrast(matrix: Any, horizons: Ints) -> Any:
    """Return a contrast with its columns in the order of the event times `horizons`.

    A Series or DataFrame is aligned by its labels, and a parameter that it omits gets 0. Input
    without labels, or with pandas' default labels 0, 1, 2, ..., keeps its order. In a pair ``(R,
    q)`` for the hypothesis ``R b = q``, ``q`` is also aligned with the rows of ``R``.
    """
    if isinstance(matrix, tuple) and len(matrix) == 2:
        rows, values = matrix
        if isinstance(rows, pd.DataFrame) and isinstance(values, pd.Series):
            values = values.reindex(rows.index) if set(values.index) == set(rows.index) else values
        return align_contrast(rows, horizons), values
    if isinstance(matrix, list) and any(isinstance(row, pd.Series) for row in matrix):
        return np.array([align_contrast(row, horizons) for row in matrix])
    if not isinstance(matrix, pd.Series | pd.DataFrame):
        return matrix
    labels = matrix.axes[-1]
    if (
        labels.dtype.kind in "iu"
        and labels.name != "tau"
        and labels.equals(pd.RangeIndex(len(labels)))
    ):
        return matrix.to_numpy()
    found = np.zeros((*matrix.shape[:-1], len(horizons)))
    if (places := positions(labels, horizons, by_tau=True)).size != len(set(places)):
        raise FormulaError("The contrast names a parameter twice. Name each once.")
    found[..., places] = matrix.fillna(0).to_numpy(float)
    return found


def align_covariance(cov: Any, horizons: Ints) -> Any:
    """Return a covariance matrix with both axes in the order of the event times `horizons`."""
    if not isinstance(cov, pd.DataFrame):
        return cov
    return align_contrast(
        pd.DataFrame(align_contrast(cov.T, horizons).T, columns=cov.columns), horizons
    )


def positions(labels: Any, horizons: Ints, by_tau: bool = False) -> Ints:
    """Return the positions of the parameters `labels` among the event times `horizons`.

    A label is a name such as "tau[2]" or an integer. Integers are read as event times if `by_tau`
    is true, and are otherwise taken to be positions already.
    """
    labels = np.asarray(labels)
    if labels.dtype.kind in "iub" and not by_tau:
        return labels
    known = {key: i for i, tau in enumerate(horizons.tolist()) for key in (tau, tau_name(tau))}
    if unknown := [label for label in labels.ravel().tolist() if label not in known]:
        raise FormulaError(
            f"There is no parameter {some(list(map(quote, unknown)))}. The parameters are "
            f"{tau_names(horizons.tolist())}."
        )
    return np.reshape([known[label] for label in labels.ravel().tolist()], labels.shape)


def mean_weights(estimated: Ints, horizons: Any = None, weights: Any = None) -> Floats:
    """Return the weight of each `estimated` event time in an average effect.

    The weights sum to 1, and are 0 outside `horizons`. By default the average weights all event
    times from 0 on equally. Either `horizons` or `weights` may map event times to weights.
    """
    if _holds_weights(horizons):
        if weights is not None:
            raise DataError("horizons= already gives each event time a weight. Leave out weights=.")
        horizons, weights = None, horizons
    if isinstance(weights, Mapping | pd.Series):
        given = pd.Series(weights if isinstance(weights, pd.Series) else dict(weights))
        taus = estimated[positions(given.index, estimated, by_tau=True)]
        horizons = taus if horizons is None else validate.read_horizons(horizons, taus.tolist())
        weights = given.set_axis(taus)[horizons]
    if horizons is None:
        horizons = estimated[estimated >= 0]
    horizons = validate.read_horizons(horizons, estimated.tolist())
    if not horizons or len(set(horizons)) < len(horizons):
        raise DataError(
            "horizons must name at least one event time, and each only once. The default is all "
            f"from 0 on, and this fit has {tau_names(estimated.tolist())}."
        )
    raw_weights = [1.0] * len(horizons) if weights is None else validate.as_list(weights)
    raw_weights = [validate.number("Each of weights", size, 0) for size in raw_weights]
    if len(raw_weights) != len(horizons) or not sum(raw_weights):
        raise DataError(
            f"weights must have a number for each of the {len(horizons)} event times, not all zero."
        )
    found = np.zeros(len(estimated))
    found[estimated.searchsorted(horizons)] = np.divide(raw_weights, sum(raw_weights))
    return found


def _holds_weights(horizons: Any) -> bool:
    """Return whether `horizons` maps event times to weights, rather than listing them."""
    if not isinstance(horizons, pd.Series):
        return isinstance(horizons, Mapping)
    index = horizons.index
    if index.tolist() == horizons.tolist():
        return False
    by_name = index.name == "tau" or all(str(label).startswith("tau[") for label in index)
    return by_name or (horizons.dtype.kind == "f" and bool((horizons % 1 > 0).any()))
