"""How a fit's tests behave on the user's own data, once its outcome paths are shuffled."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core import validate
from dynrd.core.arrays import Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.legacy import HasDiagnostics
from dynrd.core.lock import PROCESS_LOCK
from dynrd.core.parallel import repeated
from dynrd.core.wording import count, some, tau_name
from dynrd.diagnostics.postestimation import permutations
from dynrd.output import calibration as display
from dynrd.output.figures.canvas import Axes, Figure
from dynrd.output.tables.formats import Summarized, Summary
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.robustness.permutation import PermutationTask, RefitTests
from dynrd.postestimation.robustness.permutation_blocks import check_unpermuted_units

POWER = 0.8
_AT_A_TIME = 25
_COLUMNS = ["estimate", "se", "df", "pvalue"]


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Summarized, HasDiagnostics):
    """What `EventStudyResults.calibrate` returns.

    Attributes
    ----------
    draws : DataFrame
        The ``estimate``, ``se``, ``df`` and ``pvalue`` of each ``shuffle`` and ``test``. The tests
        are the fit's parameters, ``"average"`` and ``"placebo"``. One that could not be run is NaN.
    diagnostics : tuple of Diagnostic
        The problems that this analysis found, followed by those in the fit's data.
    """

    draws: pd.DataFrame
    diagnostics: tuple[Diagnostic, ...]
    _own: pd.DataFrame
    _horizons: tuple[int, ...]
    _notes: tuple[str, ...]
    _outcome: str
    _time: str

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give one row for each horizon.

        Parameters
        ----------
        alpha : float
            The level of the tests behind ``rejects`` and ``detectable``.

        Returns
        -------
        DataFrame
            Indexed by ``tau``: the fit's ``estimate`` and its ``pvalue_usual``; the share of
            shuffles in which the test ``rejects``; the ``pvalue`` from the shuffles, and
            ``pvalue_adjusted`` for all horizons at once; the smallest effect that is ``detectable``
            four times in five; ``detectable_scaled``, which is that times the fit's standard error
            over the shuffles' median one; and how many ``shuffles`` had an estimate.
        """
        by_horizon = self.tests(alpha).iloc[: len(self._horizons)]
        return by_horizon.set_axis(pd.Index(self._horizons, name="tau"))

    def tests(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give `summary_frame` by name, with rows for the ``average`` and the ``placebo`` test.

        Parameters
        ----------
        alpha : float
            As in `summary_frame`.
        """
        own, n, alpha = self._own, len(self._horizons), validate.level(alpha)
        estimate, se, df, pvalues = self.draws[_COLUMNS].to_numpy().reshape(-1, len(own), 4).T
        usual, shuffles = own["pvalue"].to_numpy(), np.isfinite(pvalues).sum(axis=1)
        pvalue, adjusted = _share_below(pvalues, usual), np.full(len(own), np.nan)
        least = np.fmin.reduce(pvalues[:n])[None]
        adjusted[:n] = np.maximum(_share_below(least, usual[:n]), pvalue[:n])
        margins = inference.critical_value(alpha / 2, df) * se
        detectable = np.array(list(map(_detectable, estimate, margins)))
        scale = own["se"] / self.draws["se"].groupby(level="test").median()
        columns = {
            "estimate": own["estimate"].to_numpy(),
            "pvalue_usual": usual,
            "rejects": (pvalues < alpha).sum(axis=1) / np.where(shuffles, shuffles, np.nan),
            "pvalue": pvalue,
            "pvalue_adjusted": adjusted,
            "detectable": detectable,
            "detectable_scaled": detectable * scale[own.index].to_numpy(),
            "shuffles": shuffles,
        }
        return pd.DataFrame(columns, own.index)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Show each horizon, the average effect and the placebo test.

        Parameters
        ----------
        alpha : float
            As in `summary_frame`.
        """
        return display.summary(self.tests(alpha), alpha, self._time, self._notes, self.diagnostics)

    def plot(self, ax: Axes | None = None, alpha: float = 0.05, **labels: str) -> Figure:
        """Draw each horizon's t statistic among the shuffles', and how often its test rejects.

        Parameters
        ----------
        ax : pair of Axes, optional
            One for each panel.
        alpha : float
            As in `summary_frame`.
        **labels
            As in `EventStudyResults.plot`.
        """
        frame = self.summary_frame(alpha)
        own, drawn = (each["estimate"] / each["se"] for each in (self._own, self.draws))
        t = np.append(own, drawn).reshape(-1, len(own))[:, : len(frame)]
        return display.plot(ax, frame, t, alpha, (self._outcome, self._time), labels)


def _share_below(pvalues: Floats, own: Floats) -> Floats:
    """Give ``(1 + shuffles with a p-value at most the fit's) / (1 + shuffles)`` for each row."""
    below = (pvalues <= own[:, None] * (1 + 1e-9)).sum(axis=1)
    shuffles = np.isfinite(pvalues).sum(axis=1)
    return (1 + below) / np.where(shuffles, 1 + shuffles, np.nan)


def _detectable(estimates: Floats, margins: Floats) -> float:
    """Give the smallest shift, up or down alike, at which `POWER` of the shuffles reject."""
    if not (known := np.isfinite(margins)).any():
        return np.nan
    centers, margins = np.append(estimates[known], -estimates[known]), np.tile(margins[known], 2)
    starts, ends = np.sort(centers - margins), np.sort(centers + margins)
    shifts = np.append(0, ends[ends > 0])
    missed = starts.searchsorted(shifts, "right") - ends.searchsorted(shifts, "right")
    return float(shifts[np.argmax(len(centers) - missed >= POWER * len(centers))])


def calibrate(
    context: PostEstimationContext,
    task: PermutationTask,
    draws: Any,
    seed: Any,
    n_jobs: Any,
    progress: Any,
) -> Calibration:
    """Run the shuffles, and set the fit's tests among theirs."""
    draws, record = validate.whole("draws", draws, 1), context.record
    again = replace(task.refit)(task.outcome_terms.permuted(np.arange(task.blocks.n_rows)))
    own = task.tested(again)
    estimate, se = own.numbers[: len(record.params), :2].T
    if not (
        np.abs([estimate - record.params, se - record.cov.diagonal() ** 0.5]) <= 1e-4 * se
    ).all():
        raise DataError(
            "Fitting the model again does not give these results' estimates, so its shuffles would "
            "describe another fit. Make the model again from the data, and fit it."
        )
    outcomes = repeated(task, draws, seed, n_jobs, progress, _AT_A_TIME)
    numbers = _gather(context, outcomes, draws, own)
    exists = ~np.isnan(own.numbers[:, -1])
    names = np.array([*map(tau_name, record.horizons), "average", "placebo"])[exists].tolist()
    numbers = numbers[:, exists]
    with PROCESS_LOCK:  # The workers have finished.
        _check_draws(context, task, numbers, names, se)
        index = pd.MultiIndex.from_product([range(draws), names], names=["shuffle", "test"])
        return Calibration(
            pd.DataFrame(numbers.reshape(-1, 4), index, _COLUMNS),
            context.with_inherited(restates=False),
            pd.DataFrame(own.numbers[exists], pd.Index(names, name="test"), _COLUMNS),
            tuple(record.horizons.tolist()),
            (_what_moved(task, context.fit.outcome, draws),),
            context.fit.outcome,
            context.fit.time,
        )


def _gather(
    context: PostEstimationContext,
    outcomes: Iterable[RefitTests | str],
    draws: int,
    own: RefitTests,
) -> Floats:
    """Keep each permutation's numbers, and report failures and the diagnostics that are new."""
    numbers = np.full((draws, *own.numbers.shape), np.nan)
    known = {each.code for each in own.diagnostics}
    counts, examples = Counter[str](), dict[str, Diagnostic]()
    n_failed, first_error = 0, ""
    for i, outcome in enumerate(outcomes):
        if isinstance(outcome, str):
            n_failed, first_error = n_failed + 1, first_error or outcome
            continue
        numbers[i] = outcome.numbers
        new = {each.code: each for each in outcome.diagnostics if each.code not in known}
        counts.update(new.keys())
        examples = new | examples
    if n_failed == draws:
        raise DataError(f"No shuffle could be fitted. The first: {first_error}")
    context.add(permutations.check_failed_draws(n_failed, draws, "permutation", first_error))
    for code, n_raised in counts.items():
        context.add(permutations.summarize_permutations(examples[code], n_raised, draws))
    return numbers


def _check_draws(
    context: PostEstimationContext,
    task: PermutationTask,
    numbers: Floats,
    names: list[str],
    se: Floats,
) -> None:
    """Check the permutations' `numbers`, for the tests `names`, against the fit's `se`."""
    horizons, pvalues = context.record.horizons, numbers[..., -1]
    estimates, errors = (pd.DataFrame(numbers[:, : len(se), i], columns=horizons) for i in (0, 1))
    n_missing = np.isnan(pvalues[~np.isnan(pvalues).all(axis=1)]).sum(axis=0)
    gain = partial(_gain_of_fixed_terms, task, se)
    context.add(
        permutations.check_missing_tests(dict(zip(names, n_missing, strict=True))),
        check_unpermuted_units(context, task.blocks),
        permutations.check_precision(errors.to_numpy() / se, task.outcome_terms.kept, gain),
        permutations.check_period_shocks(estimates, errors) if context.pools_periods else None,
    )


def _gain_of_fixed_terms(task: PermutationTask, se: Floats) -> float:
    """Return how much the fit's `se` grow if the covariates that stay with the vote are noise."""
    dataset = task.outcome_terms.dataset
    if dataset.names.weights in task.outcome_terms.kept:
        return np.inf  # Weights that suit one unit's noise cannot suit another's.
    moved = task.outcome_terms.permuted(task.blocks.permute(np.random.SeedSequence(0))).votes
    rng, scrambled = np.random.default_rng(0), {}
    for field in ("covariates", "conditions"):
        if (values := getattr(dataset.votes, field)) is None:
            continue
        scrambled[field] = values = values.copy()
        for row, after in zip(values, getattr(moved, field), strict=True):
            if np.array_equal(row, after, equal_nan=True):
                row[~np.isnan(row)] = rng.permutation(row[~np.isnan(row)])
    found = task.tested(replace(task.refit)(dataset.with_votes(**scrambled)))
    return float(np.nanmedian(found.numbers[: len(se), 1] / se))


def _what_moved(task: PermutationTask, outcome: str, draws: int) -> str:
    outcome_terms, name = task.outcome_terms, task.blocks.clusters
    return (
        f"In each of {count(draws, 'shuffle')}, the paths of {outcome} were dealt out again among "
        f"{f'the clusters of {name}' if name else 'the units'} with studied votes, and the model "
        "was fitted anew. Every true effect is then zero."
        + f" Moved with the path: {some(outcome_terms.moved)}." * bool(outcome_terms.moved)
        + f" Stayed with the vote: {some(outcome_terms.kept)}." * bool(outcome_terms.kept)
    )
