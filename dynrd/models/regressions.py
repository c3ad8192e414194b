"""The one-step, recursive and stacked models, which use global polynomials and fixed effects."""

from typing import Any

from dynrd.core.exceptions import DataError
from dynrd.core.options import RegressionDesign
from dynrd.models.regression_base import RegressionRD
from dynrd.results.by_cohort import CohortResults


class OneStepRD(RegressionRD, saved_as="OneStepRD"):
    """The one-step estimator of Cellini, Ferreira and Rothstein, with optional leads.

    It regresses the outcome on unit effects, period effects and, for each event time ``k`` in the
    window, the ``k``-th lag of four things: the treatment, an indicator that a vote was held, a
    polynomial in the running variable, and the covariates. All four are zero where no vote was
    held. The effects are the coefficients on the treatment. With leads, event time -1 is the
    omitted reference.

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

    It stacks the unit's rows around each vote, and estimates the intent-to-treat effects on the
    outcome (``itt``) and on later treatment (``pi``). It then removes the effects of the later
    treatments, one event time after another:
    ``tau[k] = itt[k] - sum(pi[j] * tau[k - j] for j in 1..k)``.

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
        The number of periods before the window that form the baseline, in which effects are taken
        to be zero.

    Notes
    -----
    The two regressions count as one system for the standard errors. Their vote fixed effects make
    the small-sample factor large, and the standard errors conservative, when the window is short.

    With ``passed_later``, each step is divided by ``1 + pi[0]``. Even one such pass adds the vote's
    own period to the regression for ``pi``, which can move the estimates by most of a standard
    error, though it does not change the estimand. With ``passed_other``, the controls differ by
    row, so the model solves for all event times at once, with and without them, and adds the
    difference to its estimates.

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
                f"The recursion needs every event time from 1 on, but window={design.window} "
                f"starts later. Pass window=(0, {last})."
            )
        if first == 1 == design.reach and last > 1:
            raise DataError(
                "With a window that starts at 1, before=1 leaves only the vote's own period as the "
                "baseline, which the effects on later treatment cannot use. Pass before=2 or more."
            )
        return design


class StackedRD(RegressionRD, saved_as="StackedRD"):
    """The stacked estimator of Biasi, Lafortune and Schönholzer, as Ruggieri describes it.

    Each period defines a cohort. Its treated units passed a vote in that period, and its comparison
    group failed one and passed none soon after. The estimator fits `OneStepRD` to each cohort's
    units, with separate regressors for the cohort's own vote, and averages that vote's effects over
    cohorts, weighted by their numbers of votes.

    Parameters
    ----------
    endog, treatment, running, unit, time, covariates : array_like
        As in `DynamicRD`.
    window, degree, step, covered : optional
        As in `from_formula`.
    cutoff, held, subset, passed_later, passed_other, weights : optional
        As in `from_formula`, with arrays in place of column names.
    clean : int, default 10
        The number of periods after its failed vote in which a unit must stay untreated to be in the
        comparison group.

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
