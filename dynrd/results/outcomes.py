"""The results of a formula with several outcomes: a mapping from each outcome to its own fit."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar, overload

import numpy as np
import pandas as pd

from dynrd.core import requirements, traits, validate
from dynrd.core.diagnostic import Diagnostic, merge_by_code
from dynrd.core.exceptions import DataError
from dynrd.core.records import OutcomeFits
from dynrd.core.wording import nearest, quote
from dynrd.data.formula.evaluator import capture
from dynrd.diagnostics.raising import raise_warnings
from dynrd.output.figures import canvas
from dynrd.output.figures.canvas import Figure
from dynrd.output.figures.plots import styles_for
from dynrd.output.tables import journal
from dynrd.output.tables.cells import Cell, Name, joined, phrase
from dynrd.output.tables.formats import Summarized, Summary
from dynrd.output.tables.style import TableStyle, for_each_column
from dynrd.postestimation.robustness.sensitivity import MultiOutcomeSensitivity
from dynrd.report.study import OutcomesReport, StudyReport
from dynrd.results.base import EventStudyResults
from dynrd.results.bias_aware import BiasAwareResults, refuse_if_unsupported
from dynrd.results.comparison import Comparison, Digits, UserRows
from dynrd.results.refits import CHECKS, Request, sensitivities
from dynrd.results.registry import RESTORERS, restore
from dynrd.storage import files

ResultsT = TypeVar("ResultsT", bound=Any)
MappingT = TypeVar("MappingT", bound="OutcomeMapping[Any]")


class OutcomeMapping(Summarized, Mapping[str, ResultsT]):
    """What the results for several outcomes have in common, whatever the kind of fit."""

    def __init__(self, fits: Sequence[ResultsT], diagnostics: Sequence[Diagnostic]) -> None:
        self._fits: dict[str, ResultsT] = {fit._fit.outcome: fit for fit in fits}
        self._own_diagnostics = tuple(diagnostics)

    @overload
    def __getitem__(self, outcome: str) -> ResultsT: ...

    @overload
    def __getitem__(self: MappingT, outcome: list[str]) -> MappingT: ...

    def __getitem__(self, outcome: str | list[str]) -> Any:
        """Return the results of one outcome, or for a list, those outcomes in the order given."""
        if isinstance(outcome, list):
            fits = [self[name] for name in outcome]
            if not fits or len(set(map(id, fits))) < len(fits):
                raise DataError(
                    f"A list must name one or more outcomes, each once, not {quote(outcome)}."
                )
            return type(self)(fits, self._own_diagnostics)
        if outcome in self._fits:
            return self._fits[outcome]
        for name, fit in self._fits.items():
            if Name(name).is_called(outcome):
                return fit
        raise KeyError(
            f"There are no results for the outcome {quote(outcome)}. The outcomes that were "
            f"estimated are {', '.join(map(quote, self))}."
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __getattr__(self, name: str) -> Any:
        """Point a user who asks for ``params`` or the like to the results of one outcome."""
        if not name.startswith("_") and hasattr(type(next(iter(self.values()))), name):
            first = next(iter(self))
            raise AttributeError(
                f"The formula has several outcomes, and each has its own {name}. Choose one, as in "
                f"fits[{first!r}].{name}. If you meant the sum of the columns, write I(a + b)."
            )
        fit = None if name.startswith("_") else next(iter(self.values()))._fit
        return requirements.missing_member(self, name, fit)

    def __reduce__(self) -> tuple[Any, ...]:
        return unpickle, (files.to_bytes(self._saved(with_data=True)),)

    def __copy__(self: MappingT) -> MappingT:
        # Unlike a pickle, a copy of a fit keeps the user's frame, from which analyses read terms.
        return type(self)(list(map(copy.copy, self.values())), self._own_diagnostics)

    def __deepcopy__(self: MappingT, memo: dict[int, Any]) -> MappingT:
        return self.__copy__()

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The fits' warnings, with each code once and the outcomes that it concerns in ``sources``.

        Any problems with the list of outcomes come first. Each fit keeps its own details.
        """
        by_outcome: dict[str, Sequence[Diagnostic]] = {
            outcome: fit.diagnostics for outcome, fit in self._fits.items()
        }
        return (*self._own_diagnostics, *merge_by_code(by_outcome))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates of all outcomes, with one row for each outcome and event time.

        Parameters
        ----------
        alpha : float
            The significance level. The default of 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            Indexed by ``outcome`` and ``tau``, with the columns of each fit's ``summary_frame``.
        """
        frames = {outcome: fit.summary_frame(alpha) for outcome, fit in self.items()}
        return pd.concat(frames, names=["outcome"])

    def plot(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        color: Any = None,
        marker: Any = None,
        label: Any = None,
        labels: Mapping[str, str] | Sequence[str] | None = None,
        **texts: Any,
    ) -> Figure:
        """Draw one figure with a panel for each outcome's event study.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a sequence of them, optional
            One for each outcome, or one for all. By default, a new figure is made.
        alpha : float
            The significance level. The default of 0.05 gives 95% confidence intervals.
        color, marker, label : optional
            A matplotlib color, a marker and a name in the legend: one for all the outcomes, or a
            list with one for each.
        labels : dict or list, optional
            Readable names for the outcomes, which become the titles of their panels.
        **texts
            ``xlabel``, ``ylabel`` and ``title``: one for all panels, or a list with one for each.
        """
        n_panels = 1 if ax is not None and np.size(ax) == 1 else len(self)
        titles = []
        if labels is not None:
            names = self._readable_names(labels)
            texts = {"ylabel": "Effect"} | texts
            if n_panels == len(self):
                titles = names
            elif label is None:
                label = names
        elif isinstance(texts.get("ylabel"), str) and n_panels == len(self):
            titles = list(self)  # The axes no longer name the outcomes.
        figure, axes = canvas.panels(ax, n_panels)
        self._draw(axes, alpha, {"color": color, "marker": marker, "label": label})
        for panel, title in zip(axes, titles, strict=False):
            canvas.set_title(panel, title)
        canvas.relabel(axes, texts)
        return figure

    def save(self, path: files.Target, remove_data: bool = False) -> None:
        """Write the results of all outcomes to one file, which `load` opens in any later release.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. If writing fails, a file that was already there stays whole.
        remove_data : bool
            Whether to leave the data and the influence functions out of the file. Tables and plots
            do not need them, but adjusted p-values do.
        """
        files.write(self._saved(not validate.boolean("remove_data", remove_data)), path)

    @classmethod
    def load(cls, path: files.Target) -> Any:
        """Open a file that ``save`` wrote. `EventStudyResults.load` opens the same files.

        Parameters
        ----------
        path : str, path or binary file
            The file to read. Loading runs no code.
        """
        return EventStudyResults.load(path)

    def _draw(self, axes: Any, alpha: float, styles: dict[str, Any]) -> None:
        """Draw the outcomes on `axes`, with the ``color``, ``marker`` and ``label`` in `styles`."""
        raise NotImplementedError

    def _readable_names(self, labels: Any) -> list[str]:
        """Return the name that the user's dict or list `labels` gives to each outcome."""
        if not isinstance(labels, Mapping | list | tuple):
            raise DataError(f"labels must be a dict or a list of new names, not {quote(labels)}.")
        given = for_each_column("labels", self._without_dropped(labels), list(map(Name, self)))
        return [name if new is None else str(new) for name, new in zip(self, given, strict=True)]

    def _without_dropped(self, option: Any) -> Any:
        """Leave out of an `option` that is a dict the outcomes that could not be estimated."""
        if not isinstance(option, Mapping):
            return option
        dropped = {name for each in self._own_diagnostics for name in each.sources} - set(self)
        return {
            key: value
            for key, value in option.items()
            if not any(Name(name).is_called(key) for name in dropped)
        }

    def _saved(self, with_data: bool) -> OutcomeFits:
        fits = tuple(
            fit._saved(with_data) if isinstance(fit, EventStudyResults) else fit._fit
            for fit in self._fits.values()
        )
        return OutcomeFits(fits, self._own_diagnostics)


class MultiOutcomeResults(OutcomeMapping[EventStudyResults]):
    """The results of ``fit()`` for a formula with several outcomes, such as ``"y1 + y2 ~ d | x"``.

    This is a read-only mapping in the order of the formula. ``fits["y1"]`` is the ordinary result
    for that outcome. It has its own sample, bandwidths and covariate slopes, so it equals a
    separate fit. An outcome that cannot be estimated is left out, with a diagnostic that says why.
    A list, as in ``fits[["y2", "y1"]]``, selects those outcomes.
    """

    def summary(
        self,
        digits: Digits = None,
        stars: bool | Sequence[float] = False,
        labels: Mapping[Any, str] | Sequence[str] | None = None,
        horizons: Sequence[int] | None = None,
        adjusted: bool = False,
        *,
        statistic: str = "se",
        rows: UserRows = None,
    ) -> Summary:
        """Return a table in the style of a journal, with one column for each outcome.

        Parameters
        ----------
        digits, stars, labels, horizons, statistic, rows : optional
            As in `Comparison.summary`. Stars mark the p-values before any adjustment for multiple
            testing.
        adjusted : bool
            Add a row with the p-values of the average effects from `adjusted_pvalues`.
        """
        if isinstance(rows, Mapping):
            rows = {label: self._without_dropped(values) for label, values in rows.items()}
        options = journal.Options(
            self._without_dropped(digits), stars, self._without_dropped(labels), statistic, rows
        )
        comparison = Comparison(self._fits, own=self._own_diagnostics)
        return comparison._table(comparison._shown(horizons), options, adjusted)

    def _draw(self, axes: Any, alpha: float, styles: dict[str, Any]) -> None:
        Comparison(self._fits).plot(axes, alpha, **styles)

    def adjusted_pvalues(self, horizons: Any = None) -> pd.DataFrame:
        """Test each outcome's average effect, allowing for the number of outcomes that are tested.

        This is `Comparison.adjusted_pvalues`, which describes the method.

        Parameters
        ----------
        horizons : sequence of int or dict, optional
            The event times to average over, as in `EventStudyResults.average`. By default, each
            outcome is averaged over all its event times from 0 on.

        Returns
        -------
        DataFrame
            Indexed by ``outcome``, with the average effect's ``estimate``, ``se`` and ``pvalue``,
            and ``pvalue_adjusted``, which lies between ``pvalue`` and Holm's p-value.
        """
        return Comparison(self._fits)._adjusted_pvalues(horizons).rename_axis("outcome")

    def refit(self, **changes: Any) -> MultiOutcomeResults:
        """Fit all the outcomes again, with some arguments changed.

        Parameters
        ----------
        **changes
            As in `EventStudyResults.refit`. A new ``formula`` names the outcomes. Otherwise they
            are those of these results, so one that was left out stays out.
        """
        environment = capture(changes.get("eval_env", 0))
        fits = list(self.values())
        if "formula" in changes and fits[0]._reader is not None:
            found = fits[0]._refit(changes, environment).results()
        elif "formula" in changes:
            raise DataError("Loaded results cannot read a formula. Drop terms with covariates=.")
        else:
            refits = {name: fit._refit(changes, environment).results for name, fit in self.items()}
            found = fits[0].model._fit_each(refits.items(), list(self), {}, self._own_diagnostics)
        raise_warnings(found.diagnostics)
        return found

    def sensitivity(
        self,
        *,
        specifications: Mapping[Any, Mapping[str, Any]] | None = None,
        leave_out: str | None = None,
        horizons: Sequence[int] | None = None,
        eval_env: Any = None,
        **built_in: Any,
    ) -> MultiOutcomeSensitivity:
        """Refit every outcome under the same specifications, for one table with a column for each.

        Parameters
        ----------
        specifications, leave_out, horizons, eval_env, **built_in
            As in `EventStudyResults.sensitivity`. Default values, such as the donuts, come from the
            first outcome. The average is over the event times that every outcome estimates.

        Returns
        -------
        MultiOutcomeSensitivity
            With ``summary()``, ``summary_frame()``, ``average()`` and ``plot()``.
        """
        for name in built_in.keys() - CHECKS:
            hint = nearest(name, [*CHECKS, "specifications", "leave_out", "horizons"])
            raise TypeError(f"sensitivity() got an unexpected keyword argument {name!r}.{hint}")
        in_order = {name: built_in.get(name) for name in CHECKS}
        request = Request(in_order, specifications, leave_out, horizons, eval_env is not None)
        found, new = sensitivities(list(self.values()), request, capture(eval_env or 0))
        raise_warnings(merge_by_code(dict(zip(self, new, strict=True)), "every outcome"))
        return MultiOutcomeSensitivity(dict(zip(self, found, strict=True)), self._own_diagnostics)

    def report(
        self, terms: str | None = None, eval_env: Any = 0, horizons: Sequence[int] | None = None
    ) -> StudyReport:
        """Run every check for every outcome, in one report that starts with the outcomes' table.

        Parameters
        ----------
        terms, eval_env, horizons : optional
            As in `EventStudyResults.report`.

        Returns
        -------
        StudyReport
            Its ``findings`` are indexed by ``outcome`` and ``check``.
        """
        environment = capture(eval_env)
        subjects = [fit._subject(terms, environment, horizons) for fit in self.values()]
        return OutcomesReport(subjects, self.summary(horizons=horizons), self._own_diagnostics)


class OutcomesInTurn(OutcomeMapping[ResultsT]):
    """A mapping of results that keep no data, and that are shown one after another."""

    def summary(
        self,
        alpha: float = 0.05,
        digits: int | None = None,
        stars: bool | Sequence[float] = False,
        labels: Mapping[Any, str] | None = None,
        horizons: Sequence[int] | None = None,
    ) -> Summary:
        """Return the summaries of the outcomes, one after another.

        Parameters
        ----------
        alpha, digits, stars, labels, horizons : optional
            As in `BiasAwareResults.summary`.
        """
        shown = {} if horizons is None else {"horizons": horizons}
        tables = []
        outcomes_by_note: dict[Cell, list[Name]] = {}
        for outcome, fit in self.items():
            summary = fit.summary(alpha, digits, stars, **shown)
            tables += summary.tables
            for note in summary.notes_without_warnings:
                outcomes_by_note.setdefault(note, []).append(Name(outcome))
        notes = [
            note if len(outcomes) == len(self) else phrase(joined(outcomes), ": ", note)
            for note, outcomes in outcomes_by_note.items()
        ]
        style = TableStyle(labels=self._without_dropped(labels))
        return style.summary(tables, notes, self.diagnostics)

    def _draw(self, axes: Any, alpha: float, styles: dict[str, Any]) -> None:
        shares_axes = len(axes) < len(self)
        panels = axes * len(self) if shares_axes else axes
        fits = self._fits.values()
        for ax, fit, style in zip(panels, fits, styles_for(list(self), **styles), strict=True):
            has_legend = shares_axes or styles["label"] is not None
            fit.plot(ax, alpha, style.color, style.marker, style.label if has_legend else None)

    def adjusted_pvalues(self, horizons: Any = None) -> None:
        """Raise `DataError`, with the reason why these results have no adjusted p-values.

        Parameters
        ----------
        horizons : optional
            As in `MultiOutcomeResults.adjusted_pvalues`.
        """
        refuse_if_unsupported(next(iter(self.values())), "adjusted_pvalues")


class MultiOutcomeBiasAwareResults(OutcomesInTurn[BiasAwareResults]):
    """The results of ``fit_bias_aware()`` for a formula with several outcomes.

    This is a read-only mapping like `MultiOutcomeResults`. It has no p-values, because they would
    ignore the bias that the confidence intervals allow for.
    """


MAPPINGS: dict[str, Any] = {traits.BIAS_AWARE.kind: MultiOutcomeBiasAwareResults}
"""The mapping for each kind of fit that `MultiOutcomeResults` cannot hold."""


def results_of(fits: Sequence[Any], diagnostics: Sequence[Diagnostic]) -> OutcomeMapping[Any]:
    """Gather the results of several outcomes into the mapping that suits their kind."""
    return MAPPINGS.get(fits[0]._fit.kind, MultiOutcomeResults)(fits, diagnostics)


def unpickle(content: bytes) -> OutcomeMapping[Any]:
    """Rebuild pickled results. Pickles name this function, so it must stay where it is."""
    return restore(files.from_bytes(content, "The pickle"))


def _restore(saved: OutcomeFits, reader: object) -> OutcomeMapping[Any]:
    return results_of([restore(fit) for fit in saved.fits], saved.diagnostics)


RESTORERS[OutcomeFits.kind] = _restore
