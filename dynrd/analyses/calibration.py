"""How a fit's tests behave on the user's own data, once its outcome paths are shuffled."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.analyses.basis import Basis, DynamicBasis
from dynrd.analyses.dealing import Deck, deck_of
from dynrd.analyses.shuffles import DynamicRefit, RegressionRefit, Shuffler, Tested
from dynrd.core import checks
from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.options import Design, RegressionDesign
from dynrd.core.repeats import repeated
from dynrd.core.wording import count, percent, some, tau_name
from dynrd.display import calibration as display
from dynrd.display.canvas import Axes, Figure
from dynrd.display.tables import Summarized, Summary
from dynrd.dynamic.estimands import FIRST_STAGES
from dynrd.inputs.formula.evaluator import Environment
from dynrd.inputs.formula.parser import parse
from dynrd.inputs.paths import Paths, read_paths, reads_outcome
from dynrd.inputs.reader import Reader

POWER = 0.8
MANY = 0.1
"""The share of votes or of shuffles beyond which a remark becomes a warning."""

NOISIER = 1.5
"""How many times the fit's errors the shuffles' may be, where some terms stay behind."""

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
            four times in five; and how many ``shuffles`` had an estimate.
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
        columns = {
            "estimate": own["estimate"].to_numpy(),
            "pvalue_usual": usual,
            "rejects": (pvalues < alpha).sum(axis=1) / np.where(shuffles, shuffles, np.nan),
            "pvalue": pvalue,
            "pvalue_adjusted": adjusted,
            "detectable": list(map(_detectable, estimate, margins)),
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
        """Draw the estimates among the shuffles', and how often each horizon's test rejects.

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
        estimates = self.draws["estimate"].to_numpy().reshape(-1, len(self._own))[:, : len(frame)]
        return display.plot(ax, frame, estimates, alpha, (self._outcome, self._time), labels)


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
    remarks += _lacking(numbers[..., -1], names) + _unmoved(basis, shuffler.deck)
    remarks += _left_behind(shuffler.paths, numbers[:, : len(se), 1] / se)
    basis.heed(*(text for text, is_grave in remarks if is_grave))
    notes = [*_what_moved(basis, shuffler.paths, draws), *(t for t, grave in remarks if not grave)]
    index = pd.MultiIndex.from_product([range(draws), names], names=["shuffle", "test"])
    return Calibration(
        pd.DataFrame(numbers.reshape(-1, 4), index, _COLUMNS),
        basis.cautions,
        pd.DataFrame(own.numbers[exists], pd.Index(names, name="test"), _COLUMNS),
        tuple(record.horizons.tolist()),
        tuple(notes),
        basis.fit.outcome,
        basis.fit.time,
    )


def shuffler_of(basis: Basis, reader: Reader | None, environment: Environment) -> Shuffler:
    """Settle what moves and between which units, or say why the fit cannot be shuffled."""
    fit, dataset = basis.fit, basis.dataset
    formula = reader.formula if reader else parse(fit.formula) if fit.formula else None
    refit: DynamicRefit | RegressionRefit
    if isinstance(basis, DynamicBasis):
        if cast(Design, fit.design).estimand in FIRST_STAGES:
            raise DataError(
                "A first stage cannot be calibrated: its outcome is the later votes, which a "
                "shuffle leaves where they are. Calibrate the fit that it came from."
            )
        if formula and formula.cohort and reads_outcome(formula.cohort, formula):
            raise DataError(
                f"The cohort term {formula.cohort.name!r} reads the outcome, so each shuffle would "
                "have other cohorts. Form them from another column, or with cohorts=."
            )
        refit, wanted = DynamicRefit(basis.plan), basis.votes
    else:
        refit = RegressionRefit(fit.kind, cast(RegressionDesign, fit.design))
        wanted = np.ones(len(basis.votes), dtype=bool)
    paths = read_paths(dataset, formula, wanted, reader, environment)
    studied = np.bincount(_voters(basis), minlength=dataset.panel.n_units) > 0
    deck = deck_of(dataset.panel, paths.known, studied, _clusters(basis))
    if deck.alone[studied].all():
        raise DataError(f"There is nothing to shuffle: every unit {_no_partner(basis)}")
    return Shuffler(paths, deck, refit, basis.record.horizons, basis.record.use_t)


def _voters(basis: Basis) -> Ints:
    """Give the unit of each vote that the fit studied."""
    return basis.dataset.panel.unit[basis.dataset.votes.rows[basis.votes]]


def _cluster_name(basis: Basis) -> str | None:
    """Name the fit's clusters, unless they are the units."""
    name = basis.record.scores and basis.record.scores.cluster_name
    return name if name and name != basis.dataset.panel.unit_name else None


def _clusters(basis: Basis) -> Ints:
    """Give each unit's cluster, or -1 if it has none. Clusters that split a unit count as none."""
    found = np.full(basis.dataset.panel.n_units, -1)
    if name := _cluster_name(basis):
        study = basis.plan.study
        usable = study.usable(study.rows).any(axis=0)
        units = basis.dataset.panel.unit[study.rows[usable]]
        found[units] = codes = cast(Any, basis.plan.clusters).codes[study.votes[usable]]
        if (found[units] != codes).any():
            found[:] = -1
            basis.heed(
                f"Some units have votes in several clusters of {name!r}, so units were shuffled "
                "one "
                "by one. That breaks up whatever a cluster's outcomes share: the shuffles cannot "
                "check the clustered errors, and the detectable effects may be too small."
            )
    return found


def _no_partner(basis: Basis) -> str:
    if name := _cluster_name(basis):
        return (
            f"lacks a partner, as no other cluster of {name!r} has as many units with the outcome "
            "in the same periods. Use finer clusters, or periods in which most units are observed."
        )
    return (
        "lacks a partner that has the outcome in the same periods. Keep to periods in which most "
        "units are observed."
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
            n > MANY * draws,
        )
        for kind, n in counts.items()
    ]


def _lacking(pvalues: Floats, names: list[str]) -> list[tuple[str, bool]]:
    """Remark on the tests that some of the shuffles that were fitted could not run."""
    lacking = np.isnan(pvalues[~np.isnan(pvalues).all(axis=1)]).sum(axis=0)
    listed = [f"{name} in {n:,}" for name, n in zip(names, lacking, strict=True) if n]
    text = f"Some shuffles had no estimate, and do not count there: {some(listed)}."
    return [(text, True)] if listed else []


def _unmoved(basis: Basis, deck: Deck) -> list[tuple[str, bool]]:
    """Remark on the units that keep their own paths, and so any real effects."""
    units = _voters(basis)
    if not (alone := deck.alone[units]).any():
        return []
    text = (
        f"No path was dealt to {count(len(np.unique(units[alone])), 'unit')}, with "
        f"{percent(round(alone.mean(), 3))} of the votes. Each {_no_partner(basis)}"
    )
    if alone.mean() <= MANY:
        return [(text[: text.rindex(". ") + 1], False)]
    return [
        (f"{text} Their real effects stay in every shuffle, and bias all of its figures.", True)
    ]


def _left_behind(paths: Paths, ratios: Floats) -> list[tuple[str, bool]]:
    """Caution where terms that stay with the vote may have been the source of its precision."""
    if not paths.kept or not (ratio := float(np.nanmedian(ratios))) > NOISIER:
        return []
    text = (
        f"The shuffles' standard errors are {ratio:.1f} times the fit's, so the detectable effects "
        f"are too large. What stays with the vote ({some(paths.kept)}) tells nothing about another "
        "unit's outcome. If it is made from the outcome, write it as a term, such as lag(y)."
    )
    return [(text, True)]


def _what_moved(basis: Basis, paths: Paths, draws: int) -> list[str]:
    name = _cluster_name(basis)
    return [
        f"In each of {count(draws, 'shuffle')}, the paths of {basis.fit.outcome} were dealt out "
        f"again among {f'the clusters of {name}' if name else 'the units'} with studied votes, and "
        "the model was fitted anew. Every true effect is then zero."
        + f" Moved with the path: {some(paths.moved)}." * bool(paths.moved)
        + f" Stayed with the vote: {some(paths.kept)}." * bool(paths.kept)
    ]
