"""Several fits side by side, in one table and one plot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from dynrd.core.exceptions import DataError
from dynrd.core.wording import tau_name
from dynrd.display import canvas, plots
from dynrd.display.summary import number_format, warnings_as_notes, with_errors
from dynrd.display.tables import Summary, Table
from dynrd.results.base import EventStudyResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Comparison:
    """What `compare` returns."""

    def __init__(self, fits: dict[str, EventStudyResults]) -> None:
        self._fits = fits

    def __repr__(self) -> str:
        return self.summary().as_text()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give one row for each fit and horizon.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            Indexed by ``model`` and ``tau``, with the columns that all the fits have.
        """
        return pd.concat(self._frames(alpha), names=["model"], join="inner")

    def summary(self) -> Summary:
        """Show the estimates with their standard errors, one column for each fit.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex`` or ``as_csv``.
        """
        frames = self._frames(0.05).values()
        horizons = sorted({tau for frame in frames for tau in frame.index})
        columns = []
        for frame in frames:
            show, frame = number_format(frame["estimate"], frame["se"]), frame.reindex(horizons)
            estimates, errors = with_errors("", frame["estimate"], frame["se"], show)
            columns.append(
                [text for pair in zip(estimates[1:], errors[1:], strict=True) for text in pair]
            )
        labels = [text for tau in horizons for text in (tau_name(tau), "")]
        rows = list(zip(labels, *columns, strict=True))
        rows.append(("Outcome", *(fit._fit.outcome for fit in self._fits.values())))
        reports = {label: fit._record.report for label, fit in self._fits.items()}
        notes = [
            "Standard errors are in parentheses. A blank horizon is not part of that fit.",
            *(
                f"{label}: {report.title}; {report.cov_type} errors."
                for label, report in reports.items()
            ),
            *warnings_as_notes(
                [
                    f"{label}: {text}"
                    for label, report in reports.items()
                    for text in report.cautions
                ]
            ),
        ]
        return Summary([Table(["", *self._fits], rows, "Effects by horizon")], notes)

    def plot(self, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Draw all the event studies on one pair of axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        frames, names = self._frames(alpha), [fit._axis_names for fit in self._fits.values()]
        outcome = " / ".join(dict.fromkeys(each.outcome for each in names))
        time = " / ".join(dict.fromkeys(each.time for each in names))
        figure, (panel,) = canvas.panels(ax)
        plots.side_by_side(panel, frames, plots.AxisNames(outcome, time))
        return figure

    def _frames(self, alpha: float) -> dict[str, pd.DataFrame]:
        return {label: fit.summary_frame(alpha) for label, fit in self._fits.items()}


def compare(results: Mapping[Any, EventStudyResults]) -> Comparison:
    """Put several fits side by side.

    Parameters
    ----------
    results : dict
        A label for each fit, from any of dynrd's models.

    Returns
    -------
    Comparison
        With ``summary()``, ``summary_frame()`` and ``plot()``.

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
        raise DataError('compare takes a dict of labelled fits, like {"Dynamic": res, ...}.')
    for label, fit in results.items():
        if not isinstance(fit, EventStudyResults):
            raise DataError(
                f"{label!r} is a {type(fit).__name__}, not the results of a dynrd model. If it is "
                "a model, call its .fit() first."
            )
    fits = {str(label): fit for label, fit in results.items()}
    if len(fits) < len(results):
        raise DataError("Two of the labels read the same as text. Give each fit its own.")
    return Comparison(fits)
