"""Monte Carlo experiments: fit many simulated panels, and compare the fits with the truth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.parallel import repeated
from dynrd.data.formula.parser import parse
from dynrd.diagnostics.postestimation.permutations import check_failed_draws
from dynrd.diagnostics.raising import internal_calls, raise_warnings
from dynrd.models.dynamic import DynamicRD
from dynrd.output.figures import plots
from dynrd.output.figures.canvas import Axes, Figure
from dynrd.results.dynamic import DynamicRDResults
from dynrd.simulation.process import Process, simulate

_TESTS = ("uniform_band", "placebo", "common_trends", "common_trends_pooled")
_Replication = tuple[pd.DataFrame, list[float]]
"""One replication's rows of `MonteCarloResults.draws`, and its result for each of `_TESTS`."""


class MonteCarloResults:
    """The results of `monte_carlo`.

    Attributes
    ----------
    draws : DataFrame
        A row for each ``replication`` and event time ``tau``, which counts periods since the vote.
        The columns are the ``truth``, the ``estimate``, its standard error ``se``, whether the
        confidence interval ``covers`` the truth, whether the test ``rejects`` a zero effect, and
        the share of votes ``lost`` because their cohort's estimate was skipped.
    tests : DataFrame
        For each replication, 1 where a test rejects and NaN where it cannot be run.
        ``uniform_band`` rejects when the band misses the true path anywhere. ``placebo`` is the
        joint test of the estimates before the vote. ``common_trends`` and ``common_trends_pooled``
        use the widest pair of periods, (lookback, 1), and the last event time.
    diagnostics : tuple of Diagnostic
        A record of any draws that could not be fitted.
    """

    diagnostics: tuple[Diagnostic, ...] = ()

    def __init__(
        self, draws: pd.DataFrame, tests: pd.DataFrame, diagnostics: tuple[Diagnostic, ...]
    ) -> None:
        self.draws, self.tests, self.diagnostics = draws, tests, diagnostics

    def __repr__(self) -> str:
        rates = self.rejection_rates.to_string(float_format="{:.3f}".format)
        table = self.summary_frame().to_string(float_format="{:.3f}".format)
        return f"{table}\n\nRejection rates\n{rates}"

    @property
    def rejection_rates(self) -> pd.Series:
        """The share of replications in which each of `tests` rejects."""
        return self.tests.mean()

    def summary_frame(self) -> pd.DataFrame:
        """Summarize the replications at each event time.

        Returns
        -------
        DataFrame
            Indexed by ``tau``: the mean ``truth`` and ``estimate``; the ``bias``; the standard
            deviation of the estimates, ``sd``, which includes the variation of the true effects
            between draws; the root mean squared error, ``rmse``; the mean standard error, ``se``;
            the ``coverage`` of the confidence intervals; the rate of ``rejection`` of a zero
            effect; and the number of ``replications`` that had an estimate.
        """
        error = self.draws["estimate"] - self.draws["truth"]
        by_event_time = self.draws.assign(error=error, square=error**2).groupby(level="tau")
        mean = by_event_time.mean()
        columns = {
            "truth": mean["truth"],
            "estimate": mean["estimate"],
            "bias": mean["error"],
            "sd": by_event_time["estimate"].std(),
            "rmse": np.sqrt(mean["square"]),
            "se": mean["se"],
            "coverage": mean["covers"],
            "rejection": mean["rejects"],
            "replications": by_event_time.size(),
        }
        return pd.DataFrame(columns)

    def plot(self, ax: Axes | None = None, **labels: str) -> Figure:
        """Plot the mean estimates together with the true effects, as in the paper's Figure 2.

        Parameters
        ----------
        ax, **labels
            As in `EventStudyResults.plot`.
        """
        names = plots.AxisNames("simulated price", "year")
        return plots.truth_and_estimates(ax, self.summary_frame(), names, labels)


@dataclass(frozen=True, eq=False)  # Dask hashes it.
class _Experiment:
    """The task that each worker runs: simulate a panel, fit it and evaluate the fit.

    Attributes
    ----------
    process, model, fit
        The arguments of `simulate`, `DynamicRD.from_formula` and `DynamicRD.fit`.
    formula
        The model's formula.
    alpha
        The significance level of every interval and test.
    """

    process: Mapping[str, Any]
    formula: str
    model: Mapping[str, Any]
    fit: Mapping[str, Any]
    alpha: float

    def __call__(self, seeds: Sequence[np.random.SeedSequence]) -> list[_Replication | DataError]:
        return list(map(self._replicate, seeds))

    def _replicate(self, seed: np.random.SeedSequence) -> _Replication | DataError:
        """Run one replication. Return the error, without raising it, if the fit fails."""
        draw = simulate(seed=seed, **self.process)
        with internal_calls():
            try:
                results = DynamicRD.from_formula(self.formula, draw.data, **self.model).fit(
                    **self.fit
                )
            except DataError as error:
                return error
            frame = results.summary_frame(self.alpha)
            truth = draw.true_effects(results).to_numpy()
            low, high = results.conf_int(self.alpha, uniform=True).to_numpy().T
            pvalues = np.array([_placebo_pvalue(results), *_trend_pvalues(results)])
        sample = results.sample.loc[frame.index]
        columns = {
            "truth": truth,
            "estimate": frame["estimate"],
            "se": frame["se"],
            "covers": (frame["ci_lower"] <= truth) & (truth <= frame["ci_upper"]),
            "rejects": frame["pvalue"] < self.alpha,
            "lost": sample["skipped_cell"] / (sample["skipped_cell"] + sample["used"]),
        }
        rejects = np.where(np.isnan(pvalues), np.nan, pvalues < self.alpha)
        return pd.DataFrame(columns), [float(((truth < low) | (high < truth)).any()), *rejects]


def _placebo_pvalue(results: DynamicRDResults) -> float:
    """Return the p-value of the joint placebo test, or NaN if it cannot be run."""
    try:
        return results.test_placebo().pvalue
    except DataError:
        return np.nan


def _trend_pvalues(results: DynamicRDResults) -> list[float]:
    """Return the common-trends test's p-values, unpooled and pooled, or NaN without a test."""
    try:
        test = results.test_common_trends([(results._study.design.lookback, 1)])
    except DataError:
        return [np.nan, np.nan]
    return [test.summary_frame(pooled)["pvalue"].iloc[0] for pooled in (False, True)]


def monte_carlo(
    replications: int,
    *,
    seed: int,
    n_jobs: int = 1,
    n_units: int = 30_000,
    n_periods: int = 30,
    formula: str = "price ~ approve | vote_margin + cohort",
    model: Mapping[str, Any] | None = None,
    fit: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    progress: bool = True,
    **parameters: Any,
) -> MonteCarloResults:
    """Run a Monte Carlo experiment that fits `DynamicRD` to many panels from `simulate`.

    With 250 replications and the default arguments, this is the paper's experiment.

    Parameters
    ----------
    replications : int
        The number of panels to simulate and fit.
    seed : int
        The same seed gives the same result for any number of workers.
    n_jobs : int
        The number of joblib workers, or -1 for all. Under
        ``joblib.parallel_config(backend="dask")``, pass -1 to use the whole cluster.
    n_units, n_periods : int
        The numbers of districts and of years in each panel.
    formula : str
        The model's formula. The default makes each year's votes a cohort.
    model, fit : dict, optional
        Arguments for `DynamicRD.from_formula` and for `DynamicRD.fit`.
    alpha : float
        The significance level of every interval and test.
    progress : bool
        Show a progress bar once the run has taken a few seconds.
    **parameters
        The parameters of the process, as in `simulate`.

    Returns
    -------
    MonteCarloResults
        With ``summary_frame()``, ``rejection_rates`` and ``plot()``.

    Warns
    -----
    EstimationWarning
        If some draws cannot be fitted. They are left out.

    Examples
    --------
    >>> from dynrd import monte_carlo
    >>> experiment = monte_carlo(2, seed=0, n_units=1000, model={"window": (0, 1)})
    >>> experiment.summary_frame()["replications"].tolist()
    [2, 2]
    """
    Process.checked(parameters)
    if len(parse(formula)) > 1:
        raise FormulaError(
            "monte_carlo takes a formula with one outcome, because the simulated process has true "
            "effects only for price."
        )
    replications = validate.integer("replications", replications, 1)
    process = {"n_units": n_units, "n_periods": n_periods, **parameters}
    experiment = _Experiment(process, formula, model or {}, fit or {}, validate.level(alpha))
    outcomes = list(repeated(experiment, replications, seed, n_jobs, progress))
    errors = [outcome for outcome in outcomes if isinstance(outcome, DataError)]
    if len(errors) == len(outcomes):
        raise errors[0]
    first = str(errors[0]) if errors else ""
    raise_warnings(found := collect(check_failed_draws(len(errors), len(outcomes), "draw", first)))
    done = {i: outcome for i, outcome in enumerate(outcomes) if not isinstance(outcome, DataError)}
    draws = pd.concat({i: frame for i, (frame, _) in done.items()}, names=["replication"])
    tests = pd.DataFrame(
        [row for _, row in done.values()], pd.Index(done, name="replication"), _TESTS
    )
    return MonteCarloResults(draws, tests, found)
