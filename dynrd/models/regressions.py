"""The one-step, recursive and stacked models."""

from typing import Any

from dynrd.core.exceptions import DataError
from dynrd.core.options import RegressionDesign
from dynrd.models.regression_base import RegressionRD
from dynrd.results.by_cohort import CohortResults


class OneStepRD(RegressionRD, saved_as="OneStepRD"):
    """The one-step estimator of Cellini, Ferreira and Rothstein, with optional leads.

    It regresses the outcome on unit effects, period effects and, for each horizon of the window,
    that lag of: the treatment, "a vote was held", a polynomial in the running variable, and the
    covariates. All are zero where no vote was held. With leads, horizon -1 is the reference.

    Parameters
    ----------
    endog, treatment, running, unit, time, covariates : array_like
        As in `DynamicRD`.
    window, degree, step, covered : optional
        As in `from_formula`.
    cutoff, held, subset, passed_later, passed_other, weights : optional
        As in `from_formula`, with arrays in place of column names.

    References
    ----------
    Stephanie Riegg Cellini, Fernando Ferreira and Jesse Rothstein (2010), "The Value of School
    Facility Investments", *Quarterly Journal of Economics*.

    Examples
    --------
    >>> from dynrd import OneStepRD, datasets
    >>> data = datasets.load_referenda()
    >>> res = OneStepRD.from_formula("price ~ approve | vote_margin", data, window=(-2, 1)).fit()
    >>> list(res.params.index)
    ['tau[-2]', 'tau[0]', 'tau[1]']
    """


class RecursiveRD(RegressionRD, saved_as="RecursiveRD"):
    """The recursive estimator of Cellini, Ferreira and Rothstein, whom `OneStepRD` cites.

    It stacks each vote's unit history, estimates intent-to-treat effects on the outcome and on
    later treatment, and takes the effects of the later treatments out, horizon by horizon.

    Parameters
    ----------
    endog, treatment, running, unit, time, covariates : array_like
        As in `DynamicRD`.
    window, degree, step, covered : optional
        As in `from_formula`.
    cutoff, held, subset, passed_later, passed_other, weights : optional
        As in `from_formula`, with arrays in place of column names. The window must start at 1
        or earlier.
    before : int, default 3
        How many periods before the window are the baseline, with effects of zero.

    Examples
    --------
    >>> from dynrd import RecursiveRD, datasets
    >>> data = datasets.load_referenda()
    >>> model = RecursiveRD.from_formula("price ~ approve | vote_margin", data, window=(0, 2))
    >>> list(model.fit().params.index)
    ['tau[0]', 'tau[1]', 'tau[2]']
    """

    _own_option = "before", 3, 1

    @classmethod
    def _read_design(cls, window: Any, degree: Any, own: dict[str, int]) -> RegressionDesign:
        design = super()._read_design(window, degree, own)
        first, last = design.window
        if first > 1:
            raise DataError(
                f"The recursion needs every horizon from 1 on, but window={design.window} starts "
                f"later. Pass window=(0, {last})."
            )
        if first == 1 == design.reach and last > 1:
            raise DataError(
                "With a window that starts at 1, before=1 leaves only the vote's own period as the "
                "baseline, which the effects on later treatment cannot use. Pass before=2 or more."
            )
        return design


class StackedRD(RegressionRD, saved_as="StackedRD"):
    """The stacked estimator of Biasi, Lafortune and Schönholzer, as Ruggieri describes it.

    Each period is a cohort: the units that passed a vote then, and those that failed one and
    passed none soon after. It fits `OneStepRD` to each cohort's units, with regressors of
    its own for the cohort's vote, and averages that vote's effects by cohort size.

    Parameters
    ----------
    endog, treatment, running, unit, time, covariates : array_like
        As in `DynamicRD`.
    window, degree, step, covered : optional
        As in `from_formula`.
    cutoff, held, subset, passed_later, passed_other, weights : optional
        As in `from_formula`, with arrays in place of column names.
    clean : int, default 10
        For how many periods after its failure a comparison unit must have no treated row.

    Examples
    --------
    >>> from dynrd import StackedRD, datasets
    >>> data = datasets.load_referenda()
    >>> res = StackedRD.from_formula("price ~ approve | vote_margin", data, clean=5).fit()
    >>> res.cells.index.names
    FrozenList(['cohort', 'tau'])
    """

    _results_class = CohortResults
    _own_option = "clean", 10, 0
