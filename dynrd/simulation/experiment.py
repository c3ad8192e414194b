"""Monte Carlo experiments: fit many draws of the process, and judge each against its truth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError
from dynrd.core.parallel import repeated
from dynrd.diagnostics.postestimation.permutations import check_failed_draws
from dynrd.diagnostics.raising import internal_calls, raise_warnings
from dynrd.models.dynamic import DynamicRD
from dynrd.output.figures import plots
from dynrd.output.figures.canvas import Axes, Figure
from dynrd.results.dynamic import DynamicRDResults
from dynrd.simulation.process import Process, simulate

_TESTS = ("uniform_band", "placebo", "common_trends", "common_trends_pooled")
_Judged = tuple[pd.DataFrame, list[float]]


class MonteCarloResults:
    """What `monte_carlo` returns.

    Attributes
    ----------
    draws : DataFrame
        For each ``replication`` and ``tau``: ``truth``, ``estimate``, ``se``, whether the interval
        ``covers`` the truth and ``rejects`` zero, and the share of votes ``lost`` in skipped cells.
    tests : DataFrame
        For each replication, 1 where a test rejects and NaN where it cannot be run.
        ``uniform_band`` rejects when the band misses the true path anywhere. ``placebo`` is the
        joint test. ``common_trends`` and ``common_trends_pooled`` use the widest pair of periods,
        (lookback, 1), and the last horizon.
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
        """Summarize the replications at each horizon.

        Returns
        -------
        DataFrame
            Indexed by ``tau``: the mean ``truth`` and ``estimate``; the ``bias``; the spread of
            the estimates ``sd``, which includes that of the draws' true effects; ``rmse``; the
            mean ``se``; ``coverage``; the rate of ``rejection`` of a zero effect; and how many
            ``replications`` had an estimate.
        """
        error = self.draws["estimate"] - self.draws["truth"]
        by_horizon = self.draws.assign(error=error, square=error**2).groupby(level="tau")
        mean = by_horizon.mean()
        columns = {
            "truth": mean["truth"],
            "estimate": mean["estimate"],
            "bias": mean["error"],
            "sd": by_horizon["estimate"].std(),
            "rmse": np.sqrt(mean["square"]),
            "se": mean["se"],
            "coverage": mean["covers"],
            "rejection": mean["rejects"],
            "replications": by_horizon.size(),
        }
        return pd.DataFrame(columns)

    def plot(self, ax: Axes | None = None, **labels: str) -> Figure:
        """Draw the mean estimates over the true effects: the paper's Figure 2.

        Parameters
        ----------
        ax, **labels
            As in `EventStudyResults.plot`.
        """
        names = plots.AxisNames("simulated price", "year")
        return plots.truth_and_estimates(ax, self.summary_frame(), names, labels)


@dataclass(frozen=True, eq=False)  # Dask hashes it.
class _Experiment:
    """What every replication does. It travels to the workers."""

    process: Mapping[str, Any]
    formula: str
    model: Mapping[str, Any]
    fit: Mapping[str, Any]
    alpha: float

    def __call__(self, seeds: Sequence[np.random.SeedSequence]) -> list[_Judged | DataError]:
        return list(map(self._judge, seeds))

    def _judge(self, seed: np.random.SeedSequence) -> _Judged | DataError:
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
    try:
        return results.test_placebo().pvalue
    except DataError:
        return np.nan


def _trend_pvalues(results: DynamicRDResults) -> list[float]:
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
    """Fit `DynamicRD` to many draws of `simulate`. With 250, this is the paper's experiment.

    Parameters
    ----------
    replications : int
        How many draws.
    seed : int
        The same seed gives the same result for any number of workers.
    n_jobs : int
        How many joblib workers; -1 for all. Under ``joblib.parallel_config(backend="dask")``,
        pass -1 to use the whole cluster.
    n_units, n_periods : int
        The size of each draw.
    formula : str
        The model. The default has a cohort for each year.
    model, fit : dict, optional
        Arguments for `DynamicRD.from_formula` and for `DynamicRD.fit`.
    alpha : float
        The level of every interval and test.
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
    replications = validate.whole("replications", replications, 1)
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
