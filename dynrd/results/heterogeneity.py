"""What `EventStudyResults.heterogeneity` returns."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, NoReturn, TypeVar

import pandas as pd

from dynrd.core.arrays import Floats
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError
from dynrd.core.lock import locked
from dynrd.core.wording import quote, tau_names
from dynrd.data import contrasts
from dynrd.diagnostics.raising import raise_warnings
from dynrd.output.figures.canvas import Axes, Figure
from dynrd.output.figures.effect_curve import EffectCurve, effect_against_term
from dynrd.output.tables.cells import Cell, Name, joined, phrase
from dynrd.output.tables.formats import Summarized, Summary
from dynrd.output.tables.style import Stars
from dynrd.postestimation.effects.heterogeneity import LinearEffect
from dynrd.postestimation.effects.term_values import find_term
from dynrd.postestimation.hypotheses import TestResult
from dynrd.results.comparison import Comparison, UserRows
from dynrd.results.estimates import EventStudyEstimates, shown_event_times
from dynrd.results.registry import restore

ResultsT = TypeVar("ResultsT", bound=EventStudyEstimates)

_AVERAGE = "Effect, averaged over votes"


class Heterogeneity(Summarized, Generic[ResultsT]):
    """The effect at the cutoff as a linear function of some terms.

    ``het[term]`` is the slope on that term at each event time, as an `EventStudyResults` with
    ``params``, ``bse``, ``conf_int``, ``average``, ``plot`` and ``save``. Slopes before the vote
    are placebo tests. Iterating gives the names of the terms, where a categorical term has one
    name for each of its slopes, such as ``C(region)[T.north]``.

    The votes near the cutoff are those inside the fit's bandwidth at the first event time from 0
    on. They give each term its mean, weighted by the model's ``weights``. Its range and its
    histogram leave out the votes that have no outcome at that event time.
    """

    _horizons: list[int] | None = None

    def __init__(
        self, effect: LinearEffect, notes_of_fit: Sequence[Diagnostic] = (), horizons: Any = None
    ) -> None:
        self._effect = effect
        self._notes_of_fit = tuple(notes_of_fit)
        self._horizons = shown_event_times([effect.fit], horizons)

    def __getattr__(self, name: str) -> NoReturn:
        """Point a user who asks for ``save``, ``params`` or the like to the event studies."""
        if name in ("save", "params", "bse", "pvalues", "conf_int", "average"):
            raise AttributeError(
                f"The result of heterogeneity() has no {name}, but each of its event studies does. "
                f"Use het[{next(iter(self))!r}].{name} for a slope, or het.at(values).{name} for "
                "an effect. To keep the whole result, pickle it."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @locked
    def __getitem__(self, term: str) -> ResultsT:
        try:
            name = find_term(term, self, self._effect.terms.outcome)
        except DataError as error:
            raise KeyError(str(error)) from None
        return restore(self._effect.slope(name))

    def __iter__(self) -> Iterator[str]:
        return iter(self._effect.terms.design.names)

    def __len__(self) -> int:
        return len(self._effect.terms.design.names)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The problems found in the terms, in the fit, and in each slope's placebo estimates."""
        shared = self._effect.fit.diagnostics
        placebos = [
            replace(each, message=f"This concerns the slope on {term}. {each.message}")
            for term in self
            for each in self[term].diagnostics
            if each not in shared
        ]
        return collect(*self._notes_of_fit, *placebos, *shared)

    def at(self, values: Mapping[str, Any]) -> ResultsT:
        """Return the effect at some values of the terms, as an event study.

        Parameters
        ----------
        values : dict
            A value for each term, or for the variables in it. For the term ``np.log(pupils)``,
            ``{"pupils": 500}`` and ``{"np.log(pupils)": np.log(500)}`` are the same point.
            Interactions, squares, splines and centered terms follow from their variables, with the
            knots and means that were learned from the votes. A column that you computed beforehand
            does not, nor does a term that reads other rows, such as ``I(z - z.mean())``. Any other
            term that is left out stays at its mean among the votes near the cutoff; if a variable
            and its square are both left out, the effect is averaged over them. Alternatively, give
            a number for every name that has a slope. Values that contradict each other are refused.

        Returns
        -------
        EventStudyResults
            ``minus`` gives the difference between two of them, with its standard error.

        Warns
        -----
        EstimationWarning
            If a value lies outside the range of the votes near the cutoff, or if holding a term at
            its mean puts the point outside their convex hull or breaks an exact polynomial that
            ties it to the other terms.

        Notes
        -----
        A pickle does not keep your own functions. After it is loaded, a term that calls one must
        be given its own value.
        """
        point = self._effect.terms.point(values)
        raise_warnings(point.diagnostics)
        return restore(self._effect.at(point))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row for each term and event time.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            Indexed by ``term`` and ``tau``. It has the slope, ``estimate``, with its ``se``, ``z``,
            ``pvalue``, ``ci_lower``, ``ci_upper`` and, with ``use_t``, ``df``. ``nobs`` counts the
            votes, and ``n_untreated`` and ``n_treated`` count those inside the bandwidth.
        """
        frame = pd.concat({term: self[term].summary_frame(alpha) for term in self}, names=["term"])
        return frame[frame.index.isin(self._shown(None), level="tau")]

    def test(self, horizons: Sequence[int] | None = None) -> TestResult:
        """Test that the effect varies with none of the terms: that all average slopes are zero.

        Parameters
        ----------
        horizons : sequence of int, optional
            The event times to average each slope over. By default, those shown from 0 on.

        Returns
        -------
        TestResult
            A Wald test, which is referred to F if the fit has ``use_t``.
        """
        fit = self._effect.fit
        weights = self._weights(horizons)
        wald = self._effect.averages(weights)[1:].test(fit.record.use_t)
        averaged = tau_names(fit.record.horizons[weights > 0].tolist())
        null = f"no slope on any term, on average over {averaged}"
        return TestResult.of(null, wald, fit.diagnostics)

    def summary(
        self,
        digits: int | None = None,
        stars: Stars = False,
        labels: Mapping[Any, str] | None = None,
        horizons: Sequence[int] | None = None,
        *,
        statistic: str = "se",
        rows: UserRows = None,
    ) -> Summary:
        """Return a table in the style of a journal, with the joint test in its notes.

        It has a column for each slope, and one for the effect averaged over the votes near the
        cutoff. If the terms include a square, that average is not a point on the curve of `plot`.

        Parameters
        ----------
        digits, stars, horizons, statistic, rows : optional
            As in `Comparison.summary`.
        labels : dict, optional
            New names for any term, row, column or outcome, such as ``{"lag(pupils)":
            "Enrollment", 0: "Election year"}``. An integer key is an event time.
        """
        if not isinstance(labels, Mapping | None):
            raise DataError(f"labels must be a dict of new names, not {quote(labels)}.")
        effect, labels = self._effect, dict(labels or {})
        fit, terms = effect.fit, [*self, *effect.terms.design.factors]
        names = {term: term for term in terms} | {
            term: str(labels.pop(term)) for term in terms if term in labels
        }
        studies = {term: effect.slope(term) for term in self}
        studies[_AVERAGE] = effect.at(effect.terms.average)
        columns = {}
        for name, study in studies.items():
            record = study.record.with_text(title=fit.record.text.title, diagnostics=())
            columns[name] = restore(replace(study, outcome=fit.outcome, record=record))
        headings = {term: _heading(term, names) for term in self}
        defaults = headings | {"Average effect": "Average"}
        shown = self._shown(horizons)
        table = Comparison(columns).summary(
            digits, stars, defaults | labels, shown, statistic=statistic, rows=rows
        )
        table.tables[0].title = "Effect heterogeneity by event time"
        notes = [
            *table.notes_without_diagnostics,
            *self._notes(names, shown),
            *fit.record.text.notes,
        ]
        diagnostics = [_with_renamed_terms(each, names) for each in self.diagnostics]
        return Summary(table.tables, notes, diagnostics)

    def _shown(self, horizons: Any) -> list[int]:
        """Return the event times in `horizons`, or else those that ``heterogeneity`` was given."""
        shown = shown_event_times(
            [self._effect.fit], self._horizons if horizons is None else horizons
        )
        return [tau for tau in shown if tau in self._effect.fit.record.horizons]

    def _weights(self, horizons: Any) -> Floats:
        """Return the weights that average over `horizons`, or else over those shown from 0 on."""
        if horizons is None:
            horizons = [tau for tau in self._shown(None) if tau >= 0]
        return contrasts.mean_weights(self._effect.fit.record.horizons, horizons)

    def _notes(self, names: Mapping[str, str], shown: Sequence[int]) -> list[Cell]:
        """Return the notes on the joint test and on the last column, with the terms' `names`."""
        terms = [Name(_renamed(term, names)) for term in self._effect.terms.design.factors]
        start = "The last column averages the fitted effect over the votes inside the bandwidth"
        notes: list[Cell] = [phrase(start, ", each at its own ", joined(terms, last=" and "), ".")]
        after = [tau for tau in shown if tau >= 0]
        if after:
            notes.append(
                f"Joint test that all average slopes are zero: {self.test(after).outcome}."
            )
        return notes

    def plot(
        self,
        term: str | None = None,
        horizons: Sequence[int] | None = None,
        ax: Axes | None = None,
        alpha: float = 0.05,
        **labels: str,
    ) -> Figure:
        """Draw the effect against one term, with its band and the distribution of the votes.

        The plot spans the votes near the cutoff. The other terms stay at their means, except for
        functions of the same variable, such as its square, which move with it. The axis of a
        logarithm is labeled in the original units.

        Parameters
        ----------
        term : str, optional
            A term, or a variable in one. By default, the first term. A spline is drawn against
            its variable, and a categorical term gets a point for each level.
        horizons : int or sequence of int, optional
            The event times to average the effect over. By default, those shown from 0 on.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        alpha : float
            0.05 gives a pointwise 95% band.
        **labels
            ``xlabel``, ``ylabel`` and ``title``.

        Warns
        -----
        EstimationWarning
            If holding a term at its mean puts the curve outside the convex hull of the votes, at
            any level or between the 10th and 90th percentiles of the axis.
        """
        fit = self._effect.fit
        grid = self._effect.terms.grid(term)
        raise_warnings(grid.diagnostics)
        weights = self._weights(horizons)
        found = self._effect.curve(grid.columns, weights)
        frame = pd.DataFrame(found.columns(alpha, fit.record.use_t), grid.positions)
        averaged = fit.record.horizons[weights > 0].tolist()
        when = f"{'average over' if len(averaged) > 1 else 'at'} {tau_names(averaged)}"
        effect = f"Effect on {fit.outcome},\n{when}"
        curve = EffectCurve(grid.name, effect, frame, grid.votes, grid.levels)
        return effect_against_term(ax, curve, alpha, labels)


def _renamed(term: str, names: Mapping[str, str]) -> str:
    """Return the label of `term`, or else `term` with the labels of the terms inside it."""
    changed = sorted((name for name in names if names[name] != name), key=len, reverse=True)
    if not changed:
        return term
    pattern = rf"(?<![\w.])({'|'.join(map(re.escape, changed))})(?!\w)"
    return re.sub(pattern, lambda found: names[found[0]], term)


def _heading(term: str, names: Mapping[str, str]) -> str:
    """Return the heading of a slope's column, with spaces at which it can wrap."""
    if names[term] != term:
        return f"Slope on {names[term]}"
    parts = (_renamed(part, names) for part in re.split(r":(?![^\[(]*[\])])", term))
    shown = (re.sub(r"^(?:C\((\w+)\)|(.+))\[T\.(.*)\]$", r"\1\2 = \3", part) for part in parts)
    return "Slope on " + " \u00d7 ".join(shown)


def _with_renamed_terms(diagnostic: Diagnostic, names: Mapping[str, str]) -> Diagnostic:
    """Relabel the terms that a message names, but not ordinary words that are spelled the same."""
    message = diagnostic.message
    for term in names:
        for pattern in ("'{}'", "slope on {}. ", " of {} has "):
            message = message.replace(pattern.format(term), pattern.format(_renamed(term, names)))
    return replace(diagnostic, message=message)
