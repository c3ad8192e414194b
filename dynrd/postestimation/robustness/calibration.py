"""The size and power of a fit's tests on the user's own data, measured by permutation.

Reassigning whole outcome series among units makes every true effect zero, and keeps the votes and
the serial correlation of the outcome. `permutation` refits the model on each draw, and this module
summarizes the draws.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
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
from dynrd.output.tables.style import Stars, TableStyle
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.robustness.permutation import PVALUE, SE, PermutationTask, RefitTests

POWER = 0.8
_BATCH_SIZE = 25
_COLUMNS = ["estimate", "se", "df", "pvalue"]


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Summarized, HasDiagnostics):
    """A fit's tests, and their distribution when the outcome series are permuted among units.

    `EventStudyResults.calibrate` returns this object.

    Attributes
    ----------
    draws : DataFrame
        The ``estimate``, ``se``, ``df`` and ``pvalue``, indexed by the number of the permutation
        (``shuffle``) and by ``test``. The tests are the fit's parameters, ``"average"`` and
        ``"placebo"``. A test that could not be run in a permutation is NaN.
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
    _period: str = "period"  # Pickles of versions up to 0.4 have none.

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the permutation p-value, rejection rate and power at each event time.

        Parameters
        ----------
        alpha : float
            The significance level of the tests behind ``rejects`` and ``detectable``.

        Returns
        -------
        DataFrame
            Indexed by the event time ``tau``. ``estimate`` and ``pvalue_usual`` are the fit's own.
            ``rejects`` is the share of permutations in which the usual test rejects. ``pvalue`` is
            the permutation p-value, and ``pvalue_adjusted`` adjusts it for testing all event times.
            ``detectable`` is the smallest effect that the usual test detects with 80% power.
            ``detectable_scaled`` multiplies it by the ratio of the fit's standard error to the
            median one in the permutations. ``shuffles`` counts the permutations with an estimate.
        """
        by_horizon = self.tests(alpha).iloc[: len(self._horizons)]
        return by_horizon.set_axis(pd.Index(self._horizons, name="tau"))

    def tests(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `summary_frame` indexed by name, with rows for ``average`` and ``placebo``.

        Parameters
        ----------
        alpha : float
            As in `summary_frame`.
        """
        own, n, alpha = self._own, len(self._horizons), validate.level(alpha)
        estimate, se, df, pvalues = self.draws[_COLUMNS].to_numpy().reshape(-1, len(own), 4).T
        usual, n_draws = own["pvalue"].to_numpy(), np.isfinite(pvalues).sum(axis=1)
        pvalue, adjusted = _permutation_pvalue(pvalues, usual), np.full(len(own), np.nan)
        # Adjust for testing all event times by comparing with each permutation's smallest p-value.
        smallest = np.fmin.reduce(pvalues[:n])[None]
        adjusted[:n] = np.maximum(_permutation_pvalue(smallest, usual[:n]), pvalue[:n])
        margins = inference.critical_value(alpha / 2, df) * se
        detectable = np.array(list(map(_detectable, estimate, margins)))
        scale = own["se"] / self.draws["se"].groupby(level="test").median()
        columns = {
            "estimate": own["estimate"].to_numpy(),
            "pvalue_usual": usual,
            "rejects": (pvalues < alpha).sum(axis=1) / np.where(n_draws, n_draws, np.nan),
            "pvalue": pvalue,
            "pvalue_adjusted": adjusted,
            "detectable": detectable,
            "detectable_scaled": detectable * scale[own.index].to_numpy(),
            "shuffles": n_draws,
        }
        return pd.DataFrame(columns, own.index)

    def summary(
        self,
        alpha: float = 0.05,
        digits: int | None = None,
        stars: Stars = False,
        labels: Mapping[Any, str] | None = None,
    ) -> Summary:
        """Return a table of each event time, the average effect and the placebo test.

        Parameters
        ----------
        alpha : float
            As in `summary_frame`.
        digits, stars, labels
            As in `EventStudyResults.summary`. The stars use the permutation p-values.
        """
        style = TableStyle(digits, stars, labels)
        return display.summary(
            self.tests(alpha),
            alpha,
            self._period,
            self._notes,
            self.diagnostics,
            style,
            self._horizons,
        )

    def plot(self, ax: Axes | None = None, alpha: float = 0.05, **labels: str) -> Figure:
        """Plot the t statistics against their permutation distribution, and the rejection rates.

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


def _permutation_pvalue(pvalues: Floats, observed: Floats) -> Floats:
    """Return ``(1 + draws with a p-value at most the observed one) / (1 + draws)`` for each test.

    `pvalues` has a row for each test and a column for each permutation. NaNs are not counted.
    """
    # The tolerance counts p-values that differ only by rounding error as ties.
    below = (pvalues <= observed[:, None] * (1 + 1e-9)).sum(axis=1)
    n_draws = np.isfinite(pvalues).sum(axis=1)
    return (1 + below) / np.where(n_draws, 1 + n_draws, np.nan)


def _detectable(estimates: Floats, margins: Floats) -> float:
    """Return the minimum detectable effect of one test.

    This is the smallest effect that, added to the permutations' `estimates`, makes a share `POWER`
    of them exceed their `margins` of error in absolute value. Positive and negative effects count
    equally.
    """
    if not (known := np.isfinite(margins)).any():
        return np.nan
    centers, margins = np.append(estimates[known], -estimates[known]), np.tile(margins[known], 2)
    # A draw fails to reject for the shifts in center +/- margin, so power rises only at the ends.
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
    """Refit the model on `draws` permutations, and compare its tests with theirs."""
    draws, record = validate.integer("draws", draws, 1), context.record
    # Refit on the identity permutation first, to confirm that the refits reproduce this fit.
    identity = np.arange(len(context.dataset.outcome))
    refitted = replace(task.refit)(task.outcome_terms.permuted(identity))
    observed = task.run_tests(refitted)
    estimate, se = observed.numbers[: len(record.params), :2].T
    # The standard errors may differ, because a fit saved by version 0.4 has uncorrected ones.
    if not (np.abs(estimate - record.params) <= 1e-4 * se).all():
        raise DataError(
            "Fitting the model again does not give these results' estimates, so the permutations "
            "would describe another fit. Make the model again from the data, and fit it."
        )
    outcomes = repeated(task, draws, seed, n_jobs, progress, _BATCH_SIZE)
    numbers = _collect_draws(context, outcomes, draws, observed)
    exists = ~np.isnan(observed.numbers[:, PVALUE])
    names = np.array([*map(tau_name, record.horizons), "average", "placebo"])[exists].tolist()
    numbers = numbers[:, exists]
    with PROCESS_LOCK:  # The workers have finished.
        share_lost = _share_lost(task)
        _check_draws(context, task, numbers, names, se, share_lost)
        index = pd.MultiIndex.from_product([range(draws), names], names=["shuffle", "test"])
        return Calibration(
            pd.DataFrame(numbers.reshape(-1, 4), index, _COLUMNS),
            context.with_inherited(restates=False),
            pd.DataFrame(observed.numbers[exists], pd.Index(names, name="test"), _COLUMNS),
            tuple(record.horizons.tolist()),
            (_describe_permutations(task, context.fit.outcome, draws, share_lost),),
            context.fit.outcome,
            context.fit.time,
            record.text.description.period,
        )


def _collect_draws(
    context: PostEstimationContext,
    outcomes: Iterable[RefitTests | str],
    draws: int,
    observed: RefitTests,
) -> Floats:
    """Stack the permutations' results in an array indexed by draw, test and statistic.

    A permutation that failed is NaN. Failures, and diagnostics that the `observed` fit does not
    have, are added to the context.
    """
    numbers = np.full((draws, *observed.numbers.shape), np.nan)
    known = {each.code for each in observed.diagnostics}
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
        raise DataError(f"No permutation could be fitted. The first error: {first_error}")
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
    share_lost: float,
) -> None:
    """Check whether the permutations are a good guide to the fit, and add diagnostics if not.

    `numbers` comes from `_collect_draws`, `names` labels its tests, and `se` holds the fit's
    standard errors. `share_lost` comes from `_share_lost`.
    """
    horizons, pvalues = context.record.horizons, numbers[..., PVALUE]
    estimates, errors = (pd.DataFrame(numbers[:, : len(se), i], columns=horizons) for i in (0, 1))
    n_missing = np.isnan(pvalues[~np.isnan(pvalues).all(axis=1)]).sum(axis=0)
    gain = partial(_gain_of_fixed_terms, task, se)
    context.add(
        permutations.check_missing_tests(dict(zip(names, n_missing, strict=True))),
        permutations.check_precision(
            errors.to_numpy() / se, share_lost, task.outcome_terms.kept, gain
        ),
        permutations.check_period_shocks(estimates, errors) if context.pools_periods else None,
    )


def _share_lost(task: PermutationTask) -> float:
    """Return the share of the outcomes that find no row in a typical permutation."""
    is_known = task.outcome_terms.known[0]
    origins = [task.blocks.permute(seed) for seed in np.random.SeedSequence(0).spawn(5)]
    n_placed = np.mean([is_known[rows[rows >= 0]].sum() for rows in origins])
    return float(1 - n_placed / is_known.sum())


def _gain_of_fixed_terms(task: PermutationTask, se: Floats) -> float:
    """Return the precision that the fit gains from the covariates that stay with the vote.

    This is the median factor by which the standard errors `se` grow when those covariates are
    scrambled into noise. The permutations lose that gain, because they separate these covariates
    from the outcome.
    """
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
    found = task.run_tests(replace(task.refit)(dataset.with_votes(**scrambled)))
    return float(np.nanmedian(found.numbers[: len(se), SE] / se))


def _describe_permutations(
    task: PermutationTask, outcome: str, draws: int, share_lost: float
) -> str:
    """Return the summary's note on what was permuted, and among which units."""
    terms, name = task.outcome_terms, task.blocks.clusters
    note = (
        f"In each of {count(draws, 'permutation')}, the time series of {outcome} were reassigned "
        f"at random among {f'the clusters of {name}' if name else 'the units'} with studied votes, "
        "and the model was fitted again. Every true effect is then zero."
    )
    if share_lost >= 0.005:
        note += (
            f" A permutation loses about {share_lost:.0%} of the outcomes, which have no row to go "
            "to. The scaled column allows for that."
        )
    if terms.moved:
        note += f" These terms moved with the outcome: {some(terms.moved)}."
    if terms.kept:
        note += f" These terms stayed with the vote: {some(terms.kept)}."
    return note
