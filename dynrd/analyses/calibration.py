"""How a fit's tests behave on the user's own data, once its outcome paths are shuffled."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.analyses.basis import Basis
from dynrd.analyses.dealing import unmoved
from dynrd.analyses.shuffles import Shuffler, Tested
from dynrd.core import checks
from dynrd.core.arrays import Floats
from dynrd.core.exceptions import DataError
from dynrd.core.repeats import repeated
from dynrd.core.wording import count, some, tau_name
from dynrd.display import calibration as display
from dynrd.display.canvas import Axes, Figure
from dynrd.display.tables import Summarized, Summary
from dynrd.inputs.paths import Paths

POWER = 0.8
OFTEN = 0.1
"""The share of shuffles beyond which their caution becomes a warning."""

UNLIKE = 1.5
"""The factor by which the shuffles' errors may differ from the fit's."""

OFF_CENTRE, NARROW = 0.25, 0.8
"""The mean and the spread of the shuffles' estimates, in standard errors, that are amiss."""

CLEAR, ENOUGH = 3, 19
"""By how many of their own errors they must be so, and in how many shuffles."""

_AT_A_TIME = 25
_COLUMNS = ["estimate", "se", "df", "pvalue"]


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Summarized):
    """What `EventStudyResults.calibrate` returns.

    Attributes
    ----------
    draws : DataFrame
        The ``estimate``, ``se``, ``df`` and ``pvalue`` of each ``shuffle`` and ``test``. The tests
        are the fit's parameters, ``"average"`` and ``"placebo"``. One that could not be run is NaN.
    cautions : tuple of str
        Any reservations, as they were warned.
    """

    draws: pd.DataFrame
    cautions: tuple[str, ...]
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
        own, n, alpha = self._own, len(self._horizons), checks.level(alpha)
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
        return display.summary(self.tests(alpha), alpha, self._time, self._notes, self.cautions)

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
    centres, margins = np.append(estimates[known], -estimates[known]), np.tile(margins[known], 2)
    starts, ends = np.sort(centres - margins), np.sort(centres + margins)
    shifts = np.append(0, ends[ends > 0])
    missed = starts.searchsorted(shifts, "right") - ends.searchsorted(shifts, "right")
    return float(shifts[np.argmax(len(centres) - missed >= POWER * len(centres))])


def calibrate(
    basis: Basis, shuffler: Shuffler, draws: Any, seed: Any, n_jobs: Any, progress: Any
) -> Calibration:
    """Run the shuffles, and set the fit's tests among theirs."""
    draws, record = checks.whole("draws", draws, 1), basis.record
    again = replace(shuffler.refit)(shuffler.paths.dealt(np.arange(shuffler.deck.n_rows)))
    own = shuffler.tested(again)
    estimate, se = own.numbers[: len(record.params), :2].T
    if not (
        np.abs([estimate - record.params, se - record.cov.diagonal() ** 0.5]) <= 1e-4 * se
    ).all():
        raise DataError(
            "Fitting the model again does not give these results' estimates, so its shuffles would "
            "describe another fit. Make the model again from the data, and fit it."
        )
    outcomes = repeated(shuffler, draws, seed, n_jobs, progress, _AT_A_TIME)
    numbers, remarks = _gather(outcomes, draws, own)
    exists = ~np.isnan(own.numbers[:, -1])
    names = np.array([*map(tau_name, record.horizons), "average", "placebo"])[exists].tolist()
    numbers = numbers[:, exists]
    remarks += _lacking(numbers[..., -1], names) + unmoved(basis, shuffler.deck)
    remarks += _precision(shuffler.paths, numbers[:, : len(se), 1] / se)
    remarks += _calendar(basis, numbers[:, : len(se)], names)
    basis.heed(*(text for text, is_grave in remarks if is_grave))
    notes = [_what_moved(shuffler, basis.fit.outcome, draws)]
    notes += [text for text, is_grave in remarks if not is_grave]
    index = pd.MultiIndex.from_product([range(draws), names], names=["shuffle", "test"])
    return Calibration(
        pd.DataFrame(numbers.reshape(-1, 4), index, _COLUMNS),
        basis.with_inherited(restates=False),
        pd.DataFrame(own.numbers[exists], pd.Index(names, name="test"), _COLUMNS),
        tuple(record.horizons.tolist()),
        tuple(notes),
        basis.fit.outcome,
        basis.fit.time,
    )


def _gather(
    outcomes: Iterable[Tested | str], draws: int, own: Tested
) -> tuple[Floats, list[tuple[str, bool]]]:
    """Keep each shuffle's numbers, and one example of each failure or caution that is new."""
    numbers, failed = np.full((draws, *own.numbers.shape), np.nan), "failed"
    counts, examples = Counter[str](), dict[str, str]()
    for i, outcome in enumerate(outcomes):
        if isinstance(outcome, str):
            outcome = Tested(numbers[i], {failed: outcome})
        numbers[i] = outcome.numbers
        new = {kind: text for kind, text in outcome.cautions.items() if kind not in own.cautions}
        counts.update(new.keys())
        examples = new | examples
    if counts[failed] == draws:
        raise DataError(f"No shuffle could be fitted. The first: {examples[failed]}")
    return numbers, [
        (
            f"Left out {n:,} of {count(draws, 'shuffle')} that failed. The first: {examples[kind]}",
            True,
        )
        if kind == failed
        else (
            f"{n:,} of {count(draws, 'shuffle')} drew a caution like this. {examples[kind]}",
            n > OFTEN * draws,
        )
        for kind, n in counts.items()
    ]


def _lacking(pvalues: Floats, names: list[str]) -> list[tuple[str, bool]]:
    """Remark on the tests that some of the shuffles that were fitted could not run."""
    lacking = np.isnan(pvalues[~np.isnan(pvalues).all(axis=1)]).sum(axis=0)
    listed = [f"{name} in {n:,}" for name, n in zip(names, lacking, strict=True) if n]
    text = f"Some shuffles had no estimate, and do not count there: {some(listed)}."
    return [(text, True)] if listed else []


def _precision(paths: Paths, ratios: Floats) -> list[tuple[str, bool]]:
    """Caution where the shuffles' errors, as `ratios` to the fit's, say little about its power."""
    ratios = ratios[np.isfinite(ratios)]
    low, ratio, high = np.quantile(ratios, [0.01, 0.5, 0.99]) if len(ratios) else np.ones(3)
    if high < 1 and ratio < 1 / UNLIKE:
        cause = "too small, as the outcome is noisier near the cutoff than elsewhere."
    elif low > 1 and ratio > UNLIKE and paths.kept:
        cause = (
            f"too large. What stays with the vote ({some(paths.kept)}) suits its own unit's "
            "outcome, and not another's. That is to be expected of weights or of a strong "
            "covariate. If a column is made from the outcome, write it as a term, such as lag(y)."
        )
    else:
        return []
    text = f"The shuffles' errors are {ratio:.2g} times the fit's, so the detectable effects are"
    return [(f"{text} {cause} Use detectable_scaled.", True)]


def _calendar(basis: Basis, numbers: Floats, names: list[str]) -> list[tuple[str, bool]]:
    """Caution where what a period's outcomes share, which no shuffle moves, shows in the draws."""
    if not basis.pools_periods:
        return []
    estimate, se = (pd.DataFrame(numbers[..., i]) for i in (0, 1))
    typical, noise = np.sqrt((se**2).mean()), CLEAR / np.sqrt(estimate.count())
    is_off = estimate.mean().abs() > OFF_CENTRE * typical + noise * estimate.std()
    is_narrow = estimate.std() * np.exp(noise) < NARROW * typical
    if not len(found := np.flatnonzero((is_off | is_narrow) & (estimate.count() >= ENOUGH))):
        return []
    text = (
        f"At {some([names[i] for i in found])}, the shuffles' estimates are off centre, or vary "
        "far less than their errors say. Shocks common to a period do that, as they and the votes' "
        "periods are the same in every shuffle. Rejects and the detectable effects then do not "
        "show how the usual test behaves. Fit with time_effects=True."
    )
    return [(text, True)]


def _what_moved(shuffler: Shuffler, outcome: str, draws: int) -> str:
    paths, name = shuffler.paths, shuffler.deck.clusters
    return (
        f"In each of {count(draws, 'shuffle')}, the paths of {outcome} were dealt out again among "
        f"{f'the clusters of {name}' if name else 'the units'} with studied votes, and the model "
        "was fitted anew. Every true effect is then zero."
        + f" Moved with the path: {some(paths.moved)}." * bool(paths.moved)
        + f" Stayed with the vote: {some(paths.kept)}." * bool(paths.kept)
    )
