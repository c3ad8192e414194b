"""What `EventStudyResults.heterogeneity` returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar

import pandas as pd

from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError
from dynrd.core.lock import locked
from dynrd.core.wording import tau_names
from dynrd.data import contrasts
from dynrd.diagnostics.raising import raise_warnings
from dynrd.output.figures.canvas import Axes, Figure
from dynrd.output.figures.effect_curve import EffectCurve, effect_against_term
from dynrd.output.tables.formats import Summarized, Summary
from dynrd.output.tables.slopes import SlopeTable, TableOptions, of_slopes
from dynrd.output.tables.style import Stars
from dynrd.postestimation.effects.heterogeneity import LinearEffect
from dynrd.postestimation.effects.term_values import find_term
from dynrd.postestimation.hypotheses import TestResult
from dynrd.results.estimates import EventStudyEstimates
from dynrd.results.registry import restore

ResultsT = TypeVar("ResultsT", bound=EventStudyEstimates)


class Heterogeneity(Summarized, Generic[ResultsT]):
    """The effect at the cutoff as a linear function of some terms.

    ``het[term]`` is the slope on that term at each event time, as an `EventStudyResults` with
    ``params``, ``bse``, ``conf_int``, ``average``, ``plot`` and ``save``. Slopes before the vote
    are placebo tests. Iterating gives the names of the terms, where a categorical term has one
    name for each of its slopes, such as ``C(region)[T.north]``.

    The votes near the cutoff, which give each term its mean and its range, are those inside the
    fit's bandwidth at the first event time from 0 on.
    """

    def __init__(self, effect: LinearEffect) -> None:
        self._effect = effect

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
        return collect(*placebos, *shared)

    def at(self, values: Mapping[str, Any]) -> ResultsT:
        """Return the effect at some values of the terms, as an event study.

        Parameters
        ----------
        values : dict
            A value for each term, on the scale of the term as it was written, such as
            ``{"np.log(pupils)": np.log(500), "C(region)": "north"}``. Interactions follow from
            their parts. A term that is left out stays at its mean among the votes near the cutoff,
            so ``at({})`` is the effect at the means. Alternatively, give a number for every name
            that has a slope.

        Returns
        -------
        EventStudyResults
            ``minus`` gives the difference between two of them, with its standard error.

        Warns
        -----
        EstimationWarning
            If a value lies outside the range of the votes near the cutoff.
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
        return pd.concat({term: self[term].summary_frame(alpha) for term in self}, names=["term"])

    def test(self, horizons: Sequence[int] | None = None) -> TestResult:
        """Test that the effect varies with none of the terms: that all average slopes are zero.

        Parameters
        ----------
        horizons : sequence of int, optional
            The event times to average each slope over. By default, all from 0 on.

        Returns
        -------
        TestResult
            A Wald test, which is referred to F if the fit has ``use_t``.
        """
        fit = self._effect.fit
        weights = contrasts.mean_weights(fit.record.horizons, horizons)
        wald = self._effect.averages(weights)[1:].test(fit.record.use_t)
        averaged = tau_names(fit.record.horizons[weights > 0].tolist())
        null = f"no slope on any term, on average over {averaged}"
        return TestResult.of(null, wald, fit.diagnostics)

    def summary(
        self,
        alpha: float = 0.05,
        digits: int | None = None,
        stars: Stars = False,
        labels: Mapping[Any, str] | None = None,
    ) -> Summary:
        """Return the slope on each term, the effect at the terms' means, and the joint test.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        digits, stars : optional
            As in `EventStudyResults.summary`.
        labels : dict, optional
            New names for any term, row, column or variable, such as ``{"lag(pupils)":
            "Enrollment", 0: "Election year"}``. An integer key is an event time.
        """
        fit, means = self._effect.fit, self._effect.terms.point({})
        horizons, parts = fit.record.horizons, []
        for term, study in [*((term, self[term]) for term in self), (None, self.at({}))]:
            average = None
            if (horizons >= 0).sum() > 1:
                average = study._average(contrasts.mean_weights(horizons), alpha)
            parts.append(SlopeTable(term, study.summary_frame(alpha), average))
        notes = [f"The last table has {means.description}.", *fit.record.text.notes]
        if after := horizons[horizons >= 0].tolist():
            test = f"Joint test that all average slopes are zero: {self.test().outcome}."
            notes = [test, f"Averages are over {tau_names(after)}.", *notes]
        title = "Dynamic RD: effect heterogeneity"
        text = replace(
            fit.record.text, title=title, notes=tuple(notes), diagnostics=self.diagnostics
        )
        options = TableOptions(alpha, digits, stars, labels)
        return of_slopes(text, parts, fit.outcome, fit.time, options)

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
            By default, the first. A categorical term gets a point for each level.
        horizons : int or sequence of int, optional
            The event times to average the effect over. By default, all from 0 on.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        alpha : float
            0.05 gives a pointwise 95% band.
        **labels
            ``xlabel``, ``ylabel`` and ``title``.
        """
        fit, grid = self._effect.fit, self._effect.terms.grid(term)
        weights = contrasts.mean_weights(fit.record.horizons, horizons)
        found = self._effect.curve(grid.columns, weights)
        frame = pd.DataFrame(found.columns(alpha, fit.record.use_t), grid.positions)
        averaged = fit.record.horizons[weights > 0].tolist()
        when = f"{'average over' if len(averaged) > 1 else 'at'} {tau_names(averaged)}"
        effect = f"Effect on {fit.outcome},\n{when}"
        curve = EffectCurve(grid.name, effect, frame, grid.votes, grid.levels)
        return effect_against_term(ax, curve, alpha, labels)
