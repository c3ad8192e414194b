"""Read the contrasts, columns and weights that users label by parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.wording import quote, some, tau_name, tau_names


def by_position(matrix: Any, horizons: Ints) -> Any:
    """Put a contrast that is labeled by parameter, or by ``tau``, into the order of `horizons`."""
    if isinstance(matrix, tuple) and len(matrix) == 2:
        rows, values = matrix
        if isinstance(rows, pd.DataFrame) and isinstance(values, pd.Series):
            values = values.reindex(rows.index) if set(values.index) == set(rows.index) else values
        return by_position(rows, horizons), values
    if isinstance(matrix, list) and any(isinstance(row, pd.Series) for row in matrix):
        return np.array([by_position(row, horizons) for row in matrix])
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


def square(cov: Any, horizons: Ints) -> Any:
    """Put both axes of a labeled covariance into the order of `horizons`."""
    if not isinstance(cov, pd.DataFrame):
        return cov
    return by_position(pd.DataFrame(by_position(cov.T, horizons).T, columns=cov.columns), horizons)


def positions(labels: Any, horizons: Ints, by_tau: bool = False) -> Ints:
    """Find parameters by name; numbers are positions, or with `by_tau` horizons."""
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
    """Give each of the `estimated` horizons its weight in a mean over `horizons`."""
    if _is_weights(horizons):
        if weights is not None:
            raise DataError("horizons already gives each its weight. Leave out weights=.")
        horizons, weights = None, horizons
    if isinstance(weights, Mapping | pd.Series):
        given = pd.Series(weights if isinstance(weights, pd.Series) else dict(weights))
        own = estimated[positions(given.index, estimated, by_tau=True)]
        horizons = own if horizons is None else validate.read_horizons(horizons, own.tolist())
        weights = given.set_axis(own)[horizons]
    if horizons is None:
        horizons = estimated[estimated >= 0]
    horizons = validate.read_horizons(horizons, estimated.tolist())
    if not horizons or len(set(horizons)) < len(horizons):
        raise DataError(
            "horizons must name at least one horizon, and each once. By default it is all from 0 "
            f"on, and this fit has {tau_names(estimated.tolist())}."
        )
    sizes = [1.0] * len(horizons) if weights is None else validate.several(weights)
    sizes = [validate.number("Each of weights", size, 0) for size in sizes]
    if len(sizes) != len(horizons) or not sum(sizes):
        raise DataError(
            f"weights must have a number for each of the {len(horizons)} horizons, not all zero."
        )
    found = np.zeros(len(estimated))
    found[estimated.searchsorted(horizons)] = np.divide(sizes, sum(sizes))
    return found


def _is_weights(horizons: Any) -> bool:
    """Whether `horizons` maps each horizon to a weight, and does not just list them."""
    if not isinstance(horizons, pd.Series):
        return isinstance(horizons, Mapping)
    index = horizons.index
    if index.tolist() == horizons.tolist():
        return False
    by_name = index.name == "tau" or all(str(label).startswith("tau[") for label in index)
    return by_name or (horizons.dtype.kind == "f" and bool((horizons % 1 > 0).any()))
