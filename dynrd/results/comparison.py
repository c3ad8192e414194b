"""Compare several fits in one table, one plot or one test of equal effects."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core import traits, validate
from dynrd.core.diagnostic import Diagnostic, collect, merge_by_code
from dynrd.core.exceptions import DataError
from dynrd.core.lock import locked
from dynrd.core.wording import listed, quote, some, tau_name, tau_names
from dynrd.data import contrasts
from dynrd.diagnostics.raising import raise_warnings
from dynrd.inference.multiple_testing import romano_wolf
from dynrd.output.figures import plots
from dynrd.output.figures.canvas import Figure
from dynrd.output.figures.plots import styles_for
from dynrd.output.tables import journal
from dynrd.output.tables.cells import Name
from dynrd.output.tables.formats import Summarized, Summary
from dynrd.output.tables.style import probability
from dynrd.postestimation.effects import matching
from dynrd.postestimation.hypotheses import TestResult
from dynrd.results.bias_aware import refuse_if_unsupported
from dynrd.results.estimates import EventStudyEstimates, shown_event_times

Digits = int | Sequence[int | None] | Mapping[Any, int] | None
UserRows = Mapping[str, Any] | None
ResultsT = TypeVar("ResultsT", bound=EventStudyEstimates)


class Comparison(Summarized, Generic[ResultsT]):
    """Several labeled fits, as `compare` and `EventStudyResults.by` return them.

    ``comparison[label]`` is one of the fits, and iterating gives the labels.
    """

    _are_groups = False
    _own: tuple[Diagnostic, ...] = ()

    def __init__(
        self, fits: dict[Any, ResultsT], are_groups: bool = False, own: Sequence[Diagnostic] = ()
    ) -> None:
        self._fits, self._are_groups, self._own = fits, are_groups, tuple(own)

    def __getitem__(self, label: Any) -> ResultsT:
        for own, fit in self._fits.items():
            if label == own or str(label) == str(own):
                return fit
        raise KeyError(
            f"No fit is labeled {quote(label)}. The labels are {some(list(map(quote, self)))}."
        )

    def __getattr__(self, name: str) -> NoReturn:
        """Point a user who asks for ``refit``, ``params`` or the like to one of the fits."""
        if not name.startswith("_"):
            label, fit = next(iter(self._fits.items()))
            if hasattr(type(fit), name):
                raise AttributeError(
                    f"A comparison has no {name}, but each of its fits does. Choose one, as in "
                    f"comparison[{label!r}].{name}."
                )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The fits' warnings, with each code once and the fits that it concerns in ``sources``.

        Any problems with the groups of ``by`` come first. Each fit keeps its own details.
        """
        return (*self._own, *merge_by_code(self._diagnostics_by_fit()))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a table of the estimates, with one row for each fit and event time.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            Indexed by ``model`` and ``tau``, with the columns that all the fits have.
        """
        frames = {str(label): fit.summary_frame(alpha) for label, fit in self._fits.items()}
        return pd.concat(frames, names=["model"], join="inner")

    def cov_params(self) -> pd.DataFrame:
        """Return the joint covariance matrix of all the fits' estimates.

        The fits' influence functions are matched as in `EventStudyResults.minus`.

        Returns
        -------
        DataFrame
            With the index of `summary_frame` on both axes.
        """
        index = self.summary_frame().index
        return pd.DataFrame(self._stacked().cov, index, index)

    def test(self, horizons: Sequence[int] | None = None) -> TestResult:
        """Test that all the fits have the same average effect.

        Parameters
        ----------
        horizons : sequence of int, optional
            The event times to average over. By default, those from 0 on that every fit has.

        Returns
        -------
        TestResult
            A Wald test, which uses the F distribution if any fit has ``use_t``.
        """
        fits, index = list(self._fits.values()), self.summary_frame().index
        tau, model = index.get_level_values("tau"), pd.factorize(index.get_level_values(0))[0]
        shared = np.array([each for each in np.unique(tau) if (tau == each).sum() == len(fits)])
        if len(fits) < 2 or not len(shared):
            raise DataError("The test needs two fits or more, with an event time in common.")
        weights = pd.Series(contrasts.mean_weights(shared, horizons), shared)
        # Row i of `means` averages the effects of fit i, and is zero for the other fits.
        means = weights.reindex(tau, fill_value=0).to_numpy() * (
            model == np.arange(len(fits))[:, None]
        )
        averages = self._stacked().combined(means)
        differences = (averages[1:] - averages[0]).zero_if_rounding_error(
            averages.se[1:] + averages.se[0]
        )
        found = differences.test(any(fit.use_t for fit in fits))
        averaged = tau_names(shared[weights > 0].tolist())
        raise_warnings(together := EventStudyEstimates._check_together(fits))
        which = "both" if len(fits) == 2 else f"all {len(fits)}"
        null = f"the average effect over {averaged} is the same in {which} fits"
        return TestResult.of(null, found, collect(*together, *self.diagnostics))

    def adjusted_pvalues(self, horizons: Any = None) -> pd.DataFrame:
        """Test each fit's average effect, allowing for the number of fits that are tested.

        Rejecting where ``pvalue_adjusted`` is under 0.05 keeps the chance of any false rejection,
        the family-wise error rate, at 5%. This is the step-down method of Romano and Wolf. It uses
        the correlation of the estimates, so it has more power than the methods of Bonferroni and
        Holm when the fits are related.

        Parameters
        ----------
        horizons : sequence of int or dict, optional
            The event times to average over, as in `EventStudyResults.average`. By default, those
            from 0 on that every fit has, as in `summary`.

        Returns
        -------
        DataFrame
            Indexed by ``model``, with the average effect's ``estimate``, ``se`` and ``pvalue``,
            and ``pvalue_adjusted``, which lies between ``pvalue`` and Holm's p-value.

        Notes
        -----
        The correlation comes from the influence functions, summed by cluster if the fit is
        clustered. It takes the place of the bootstrap in the original method. The adjustment is
        simulated from a fixed seed, so every call gives the same numbers.

        References
        ----------
        Joseph Romano and Michael Wolf (2005), "Stepwise Multiple Testing as Formalized Data
        Snooping", *Econometrica* 73(4).
        """
        if horizons is None:
            horizons = self._averaged(self._shown(None))
            if not horizons:
                raise DataError("The fits have no event time from 0 on in common. Pass horizons=.")
        found = self._adjusted_pvalues(horizons)
        raise_warnings(EventStudyEstimates._check_together(list(self._fits.values())))
        return found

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
        """Return a table in the style of a journal, with one column for each fit.

        Below the estimates come the average effect, the number of votes, the effective observations
        (votes inside the bandwidth), the bandwidth and the untreated side's mean outcome.

        Parameters
        ----------
        digits : int, list or dict, optional
            The number of decimals: one for all columns, a list with one for each, or a dict by fit.
            By default, each column shows at least three digits of its standard errors.
        stars : bool or sequence of float
            True adds stars for p-values under 0.1, 0.05 and 0.01. A sequence gives other levels.
        labels : dict or list, optional
            New names for any fits, variables, event times and rows. A list names the columns. An
            event time's key is its number or, if a fit has that number too, such as ``"tau[1]"``.
        horizons : sequence of int, optional
            The event times to show; by default, all. The average is over those of them from 0 on
            that every column estimates, so that the columns can be compared.
        adjusted : bool
            Add a row with the p-values of the average effects from `adjusted_pvalues`.
        statistic : {"se", "ci", "pvalue"}
            What stands under each estimate: its standard error, its 95% confidence interval as
            ``[low, high]``, or its p-value.
        rows : dict, optional
            Your own rows for the foot of the table, such as ``{"State effects": ["No", "Yes"]}``.
            Each has a list with text or a number for each column, a dict by fit, or one value for
            all. A number that is not whole gets four significant digits.
        """
        shown = self._shown(horizons)
        options = journal.Options(digits, stars, self._label_keys(labels, shown), statistic, rows)
        return self._table(shown, options, adjusted)

    def plot(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        color: Any = None,
        marker: Any = None,
        label: Sequence[str] | None = None,
        **labels: str,
    ) -> Figure:
        """Draw all the event studies, with one pair of axes for each outcome.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a sequence of them, optional
            One for each outcome, or one for all. By default, on a new figure.
        alpha : float
            0.05 gives 95% intervals.
        color, marker : optional
            A matplotlib color and marker for all the fits, or a list with one for each.
        label : list of str, optional
            The name of each fit in the legend.
        **labels
            ``xlabel``, ``ylabel`` and ``title``: one for all panels, or a list with one for each.
        """
        styles = styles_for(list(map(self._heading, self)), color, marker, label)
        panels: dict[str, list[plots.PlottedFit]] = {}
        for fit, style in zip(self._fits.values(), styles, strict=True):
            names = fit._axis_names
            key = "" if ax is not None and np.size(ax) == 1 else names.outcome
            plotted = plots.PlottedFit(fit.summary_frame(alpha), names, style)
            panels.setdefault(key, []).append(plotted)
        return plots.side_by_side(ax, list(map(plots.PlotPanel, panels.values())), labels)

    def _diagnostics_by_fit(self) -> dict[str, list[Diagnostic]]:
        """Return each fit's diagnostics, apart from those of the comparison as a whole."""
        return {
            self._heading(label): [each for each in fit.diagnostics if each not in self._own]
            for label, fit in self._fits.items()
        }

    def _table(self, shown: Sequence[int], options: journal.Options, adjusted: Any) -> Summary:
        """Return the table of `summary`, for the event times that are `shown`."""
        columns = self._columns(shown)
        if validate.boolean("adjusted", adjusted):
            averaged = self._averaged(shown)
            if not averaged:
                raise DataError(
                    "adjusted=True tests the average effects, but the table has no event time from "
                    "0 on that every column estimates. Widen horizons=, or choose the columns, "
                    'as in fits[["a", "b"]].'
                )
            pvalues = self._adjusted_pvalues(averaged)["pvalue_adjusted"]
            columns = [
                replace(column, footer={"Romano-Wolf p-value": probability(pvalue)})
                for column, pvalue in zip(columns, pvalues, strict=True)
            ]
        return journal.table(columns, shown, options, self._own)

    def _adjusted_pvalues(self, horizons: Any) -> pd.DataFrame:
        """Return `adjusted_pvalues`. Without `horizons`, each fit averages its own event times."""
        averages = []
        indexed = []
        for label, fit in self._fits.items():
            try:
                weights = contrasts.mean_weights(fit._record.horizons, horizons)
            except DataError as error:
                raise DataError(f"The effects for {label!r} cannot be averaged. {error}") from None
            averages.append(fit.average(horizons)[["estimate", "se", "pvalue"]])
            effects = matching.indexed_estimates(fit._fit)
            indexed.append(effects._replace(estimates=effects.estimates.combined(weights)))
        frame = pd.DataFrame(averages, pd.Index(list(map(str, self)), name="model"))
        cov = matching.stack_by_cluster(indexed).cov
        return frame.assign(pvalue_adjusted=romano_wolf(frame["pvalue"].to_numpy(), cov))

    def _shown(self, horizons: Sequence[int] | None) -> list[int]:
        """Return the event times that a table shows, in order."""
        return shown_event_times([fit._fit for fit in self._fits.values()], horizons)

    def _averaged(self, shown: Sequence[int]) -> tuple[int, ...]:
        """Return the event times from 0 on that are `shown`, and that every fit estimates.

        A fit that has none of them, such as one of placebos alone, does not count.
        """
        after = {tau for tau in shown if tau >= 0}
        shared = set(after)
        for fit in self._fits.values():
            if after.intersection(fit._record.horizons):
                shared.intersection_update(fit._record.horizons.tolist())
        return tuple(sorted(shared))

    def _columns(self, shown: Sequence[int]) -> list[journal.Column]:
        averaged = self._averaged(shown)
        return [
            _column(Name(self._heading(label), (label,)), fit, shown, averaged)
            for label, fit in self._fits.items()
        ]

    def _label_keys(self, labels: Any, shown: Sequence[int]) -> Any:
        """Rewrite the numbers in `labels` that could name a fit, but stand for event times.

        They do if all the numbers can be event times, and some cannot name a fit.
        """
        if not isinstance(labels, Mapping):
            return labels
        numbers = set(filter(validate.is_number, labels))
        ambiguous = numbers.intersection(filter(validate.is_number, self))
        if not ambiguous or ambiguous == numbers or not numbers <= set(shown):
            return labels
        example = tau_name(int(max(numbers - ambiguous)))
        warnings.warn(
            f"In labels, {listed(list(map(quote, sorted(ambiguous))))} could name columns or event "
            "times, and all the numbers were taken as event times. Write each event time as text, "
            f"such as {example!r}, and the remaining numbers will name the columns.",
            stacklevel=4,  # The user called `summary`, through its lock.
        )
        return {tau_name(int(key)) if key in numbers else key: new for key, new in labels.items()}

    def _heading(self, label: Any) -> str:
        """Return the name under which the fit with this `label` is shown."""
        return str(self._fits[label]._record.text.group if self._are_groups else label)

    def _stacked(self) -> inference.Estimates:
        """Return all the fits' estimates as one vector, with matched influence functions."""
        return matching.stack_by_cluster(
            [matching.indexed_estimates(fit._fit) for fit in self._fits.values()]
        )


def _column(
    heading: Name, fit: EventStudyEstimates, shown: Sequence[int], averaged: tuple[int, ...]
) -> journal.Column:
    """Return one fit's column of the journal table, for the event times that are `shown`."""
    record, frame = fit._record, fit.summary_frame()
    frame = frame[frame.index.isin(shown)]
    has_average = bool(averaged) and set(averaged) <= set(frame.index)
    cells = None if record.cells is None else record.cells.frame()
    widths = []
    if cells is not None and "h_treated" in cells:
        weighted = cells[["h_untreated", "h_treated"]].mul(cells["weight"], axis=0)
        widths = weighted.groupby(level="tau").sum().loc[frame.index].to_numpy().ravel().tolist()
    is_dynamic = "n_treated" in frame
    votes = record.nobs
    if traits.MODELS[fit._fit.kind].is_regression:  # Its `nobs` counts the rows of the panel.
        votes = int(record.extras["nobs"].max())
    return journal.Column(
        heading=heading,
        outcome=fit._fit.outcome,
        frame=frame,
        average=fit.average(averaged) if has_average else None,
        averaged=averaged,
        votes=votes,
        inside=(frame["n_untreated"] + frame["n_treated"]).tolist() if is_dynamic else [],
        widths=widths,
        untreated_mean=record.untreated_mean,
        text=replace(record.text, diagnostics=fit.diagnostics),
    )


@locked
def compare(results: Mapping[Any, ResultsT]) -> Comparison[ResultsT]:
    """Compare several fits side by side.

    Parameters
    ----------
    results : dict
        The fits, keyed by their labels. They may come from any of dynrd's models, but not from
        ``fit_bias_aware``.

    Returns
    -------
    Comparison
        With ``summary()``, ``summary_frame()``, ``plot()``, ``cov_params()`` and ``test()``.

    Warns
    -----
    EstimationWarning
        Once for each code that any of the fits has, with the labels of those fits.

    Examples
    --------
    >>> from dynrd import DynamicRD, OneStepRD, compare, datasets
    >>> data, formula = datasets.load_referenda(), "price ~ approve | vote_margin"
    >>> fits = {
    ...     "Dynamic": DynamicRD.from_formula(formula, data).fit(),
    ...     "One-step": OneStepRD.from_formula(formula, data).fit(),
    ... }
    >>> compare(fits).summary_frame().index.unique("model").tolist()
    ['Dynamic', 'One-step']
    """
    if not isinstance(results, Mapping) or not results:
        raise DataError('compare takes a dict of labeled fits, like {"Dynamic": res, ...}.')
    for label, fit in results.items():
        refuse_if_unsupported(fit, "compare")
        if not isinstance(fit, EventStudyEstimates):
            raise DataError(
                f"{label!r} is a {type(fit).__name__}, not the results of one dynrd fit. If it "
                "is a model, call its .fit() first. If it holds several results, choose one, as in "
                'fits["y"] or het["z"].'
            )
    if len(set(map(str, results))) < len(results):
        raise DataError("Two of the labels read the same as text. Give each fit its own.")
    comparison = Comparison(dict(results))
    raise_warnings(comparison.diagnostics)
    return comparison
