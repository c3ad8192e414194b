"""The methods that summarize, plot, save and load an event study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Array
from dynrd.core.exceptions import DataError
from dynrd.core.lock import locked
from dynrd.core.records import Fit
from dynrd.core.wording import tau_names
from dynrd.data import contrasts
from dynrd.data.reader import Reader
from dynrd.diagnostics.fits.denominators import is_weak
from dynrd.output.figures import plots
from dynrd.output.figures.canvas import Axes, Figure
from dynrd.output.figures.plots import SeriesStyle
from dynrd.output.tables import summary
from dynrd.output.tables.formats import Summary
from dynrd.output.tables.style import Stars, TableStyle
from dynrd.results.estimates import shown_event_times
from dynrd.results.hypothesis_tests import ResultsWithTests
from dynrd.results.registry import restore
from dynrd.storage import files

ResultsT = TypeVar("ResultsT", bound="ResultsWithOutput")


class ResultsWithOutput(ResultsWithTests):
    """The base class that gives `EventStudyResults` its summary, its plot and its files."""

    def __init__(self, model: Any, fit: Fit, reader: Reader | None = None) -> None:
        self.model, self._fit, self._reader = model, fit, reader

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self._fit.outcome}, "
            f"{tau_names(self._record.horizons.tolist())}. See .summary().>"
        )

    @property
    @locked
    def scores(self) -> pd.DataFrame:
        """The influence functions: each unit's contribution to each estimate's error.

        ``scores.T @ scores`` is the covariance of `params`. A difference or a ratio has a row for
        each unit and period instead, and these must first be summed within any clusters. With
        ``cov_kwds``, a regression estimator has a row for each cluster.
        """
        influence, observations = self._influence, self._record.observations
        if observations is None and influence.clusters is not None:
            codes = influence.clusters[influence.observations]
            labels = cast(Array, influence.cluster_labels)[codes]
            index = pd.Index(labels, name=influence.cluster_name)
            return pd.DataFrame(influence.values.T, index, self._names).groupby(level=0).sum()
        if observations is None:
            index = self._dataset.panel.unit_index(influence.observations)
        else:
            names = self._dataset.panel.unit_name, self._dataset.panel.period.name
            index = pd.MultiIndex.from_arrays([observations.unit, observations.period], names=names)
        return pd.DataFrame(influence.values.T, index, self._names, copy=True)

    @locked
    def summary(
        self,
        alpha: float = 0.05,
        cohorts: bool = False,
        digits: int | None = None,
        stars: Stars = False,
        labels: Mapping[Any, str] | None = None,
        horizons: Sequence[int] | None = None,
    ) -> Summary:
        """Return a summary of the design, the estimates, their average and the diagnostics.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        cohorts : bool
            Add the estimates of each cohort.
        digits : int, optional
            The number of decimals of the estimates, standard errors and intervals. By default,
            there are enough to show three digits of a typical standard error.
        stars : bool or sequence of float
            True marks p-values under 0.1, 0.05 and 0.01 with one, two and three stars. A sequence
            gives other levels.
        labels : dict, optional
            New names for any row, column or variable, such as ``{"price": "House price", 0:
            "Election year"}``. An integer key is an event time.
        horizons : sequence of int, optional
            The event times to show; by default, all. The average is over those of them from 0 on.
            The placebo test still uses every event time before the vote.
        """
        style = TableStyle(digits, stars, labels)
        by_cohort = self._by_cohort() if validate.boolean("cohorts", cohorts) else []
        frame = self.summary_frame(alpha)
        frame = frame[frame.index.isin(shown_event_times([self._fit], horizons))]
        after = frame.index[frame.index >= 0]
        average = None
        if len(after) > 1:
            average = self._average(contrasts.mean_weights(self._record.horizons, after), alpha)
        sets = None
        text = replace(self._record.text, diagnostics=self.diagnostics)
        if (divisor := self._record.denominator) and is_weak(divisor.values, divisor.se).any():
            sets = self.anderson_rubin(alpha).loc[frame.index]
        return summary.of_fit(
            text, frame, average, alpha, by_cohort, sets, style, self._fit.outcome
        )

    @locked
    def plot(
        self,
        ax: Axes | None = None,
        alpha: float = 0.05,
        uniform: bool = False,
        color: Any = None,
        marker: Any = None,
        label: str | None = None,
        **labels: str,
    ) -> Figure:
        """Plot the effects against event time, with their confidence intervals.

        Placebo estimates are hollow. An event time that is zero by construction, such as -1 when
        the lagged outcome is a covariate, is drawn as the reference period.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure. If the axes already hold another fit, this
            one is drawn a little to its right.
        alpha : float
            0.05 gives 95% intervals.
        uniform : bool
            Add the sup-t band, which covers the effects at all event times simultaneously.
        color, marker : optional
            Any matplotlib color and marker.
        label : str, optional
            The name of this fit in the legend.
        **labels
            ``xlabel``, ``ylabel`` and ``title``.
        """
        style = SeriesStyle(color, marker, label)
        band = self.conf_int(alpha, True) if validate.boolean("uniform", uniform) else None
        return plots.event_study(
            ax, self.summary_frame(alpha), band, alpha, self._axis_names, style, labels
        )

    @locked
    def save(
        self,
        path: files.Target | None = None,
        remove_data: bool = False,
        *,
        fname: files.Target | None = None,
    ) -> None:
        """Save the results in a file that `load` opens in this and every later release.

        If writing fails, a file that was already at `path` is left intact.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. No extension is added to the name.
        remove_data : bool
            Leave the data and the influence functions out of the file. These results keep theirs.
        fname : optional
            statsmodels' name for `path`.
        """
        files.write(
            self._saved(not validate.boolean("remove_data", remove_data)), _given_file(path, fname)
        )

    @classmethod
    @locked
    def load(
        cls: type[ResultsT],
        path: files.Target | None = None,
        *,
        fname: files.Target | None = None,
    ) -> ResultsT:
        """Load the results of any model from a file that `save` wrote. Loading runs no code.

        Parameters
        ----------
        path : str, path or binary file
            What to read.
        fname : optional
            statsmodels' name for `path`.

        Returns
        -------
        results
            Of the class that was saved.

        Raises
        ------
        DataError
            If the file is truncated, is not dynrd's, or is from a newer dynrd.
        """
        return cast(ResultsT, restore(files.read(_given_file(path, fname))))

    def remove_data(self) -> None:
        """Drop the data and the influence functions, keeping the estimates and their tables.

        The model that was fitted is not changed. Methods that need the data then raise `DataError`.
        Under `use_t`, a new test that combines several event times then uses the smallest of their
        degrees of freedom.
        """
        slim = restore(self._saved(with_data=False))
        self.__dict__ = slim.__dict__

    def _by_cohort(self) -> list[pd.DataFrame]:
        """Return the tables that ``summary(cohorts=True)`` adds, in a subclass that has cohorts."""
        raise DataError(f"{self._fit.kind} has no cohorts. Leave out cohorts=True.")

    def _saved(self, with_data: bool) -> Fit:
        """Return the fit to save. Without its data, it stores its degrees of freedom instead."""
        if with_data:
            return self._fit
        record = replace(self._record, influence=None, observations=None, degrees=self._df)
        return replace(self._fit, dataset=None, record=record)


def _given_file(path: files.Target | None, fname: files.Target | None) -> files.Target:
    """Return the file that was given as `path` or as `fname`, and refuse both or neither."""
    if (path is None) == (fname is None):
        raise TypeError("Give the file once: as path, or under statsmodels' name, fname.")
    return cast(files.Target, fname if path is None else path)
