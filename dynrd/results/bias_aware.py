"""The results of ``fit_bias_aware``, whose confidence intervals allow for the worst-case bias."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core import requirements, traits, validate
from dynrd.core.arrays import Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.lock import locked
from dynrd.core.records import Fit, InfluenceFunctions
from dynrd.core.wording import tau_name, tau_names
from dynrd.data import contrasts
from dynrd.inference.worst_case import half_width
from dynrd.output.figures import plots, range_plots
from dynrd.output.figures.canvas import Axes, Figure
from dynrd.output.figures.plots import SeriesStyle
from dynrd.output.tables import summary
from dynrd.output.tables.formats import Summary
from dynrd.output.tables.style import Stars, TableStyle
from dynrd.results.estimates import axis_names, shown_event_times
from dynrd.results.registry import RESTORERS
from dynrd.storage import files


class BiasAwareResults:
    """Local linear estimates, with confidence intervals that allow for their worst-case bias.

    The estimates are not bias-corrected. There are no p-values or tests, and `compare`, ``minus``
    and ``per`` refuse these results, because all of those would ignore the bias. To test an effect
    or a placebo, see whether its interval contains zero.

    The results keep no data. What `save` or ``pickle`` writes opens in every later release.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._record = fit, fit.record

    def __repr__(self) -> str:
        horizons = tau_names(self._record.horizons.tolist())
        return f"<BiasAwareResults: {self._fit.outcome}, {horizons}. See .summary().>"

    def __reduce__(self) -> tuple[Any, ...]:
        return unpickle, (files.to_bytes(self._fit),)

    def __getattr__(self, name: str) -> object:
        return requirements.missing_member(self, name, vars(self).get("_fit"))

    @property
    @locked
    def params(self) -> pd.Series:
        """The effects by event time, indexed ``tau[-3]``, ``tau[-2]`` and so on."""
        return pd.Series(self._record.params, map(tau_name, self._record.horizons), copy=True)

    @property
    def nobs(self) -> int:
        """The number of votes used at any event time."""
        return self._record.nobs

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The problems that were found in the data and in the fit, as `Diagnostic` records."""
        return self._fit.diagnostics

    @locked
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the bias-aware confidence intervals, centered on `params`.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The lower limits in column 0, and the upper in column 1.
        """
        limits = self.summary_frame(alpha)[["ci_lower", "ci_upper"]]
        return pd.DataFrame(limits.to_numpy(), self.params.index)

    @locked
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a table of the estimates, with one row for each event time.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            Indexed by ``tau``, with ``estimate``, ``se``, the worst-case bias ``max_bias``,
            ``ci_lower``, ``ci_upper``, the bandwidth ``h``, the bounds ``smoothness_level`` and
            ``smoothness_growth``, and counts of votes.
        """
        horizons = self._record.horizons
        rows = [self._interval(weights, alpha) for weights in np.eye(len(horizons))]
        return pd.DataFrame(rows, pd.Index(horizons, name="tau")).assign(**self._record.extras)

    @locked
    def average(self, horizons: Any = None, weights: Any = None, alpha: float = 0.05) -> pd.Series:
        """Estimate the average effect over several event times.

        Its worst-case bias is the same average of their worst-case biases.

        Parameters
        ----------
        horizons : sequence of int, optional
            The event times to include. By default, all from 0 on.
        weights : sequence of float, optional
            A weight for each of `horizons`. By default, they are equal.
        alpha : float
            0.05 gives a 95% interval.

        Returns
        -------
        Series
            With ``estimate``, ``se``, ``max_bias``, ``ci_lower`` and ``ci_upper``.
        """
        shares = contrasts.mean_weights(self._record.horizons, horizons, weights)
        return pd.Series(self._interval(shares, alpha), name="average")

    @locked
    def by_smoothness(
        self,
        multiples: Sequence[float] = (0, 0.5, 1, 2, 4),
        horizons: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return an effect's confidence interval at several multiples of the smoothness bound.

        The bandwidths stay as they are, and each interval is valid at its own bound. A new fit
        would choose other bandwidths, and its interval is usually shorter.

        Parameters
        ----------
        multiples : sequence of float
            The factors by which to multiply the fit's bounds, for the level and for growth alike.
        horizons : int or sequence of int, optional
            One event time, or several to average. By default, all from 0 on.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            Indexed by ``multiple``, with the columns of `average`.
        """
        shares = contrasts.mean_weights(self._record.horizons, horizons)
        factors = [validate.number("Each of multiples", m, 0) for m in validate.as_list(multiples)]
        if not factors:
            raise DataError("multiples must have at least one number, like [1, 2, 4].")
        rows = [self._interval(shares, alpha, factor) for factor in factors]
        return pd.DataFrame(rows, pd.Index(factors, name="multiple"))

    @locked
    def summary(
        self,
        alpha: float = 0.05,
        digits: int | None = None,
        stars: Stars = False,
        labels: Mapping[Any, str] | None = None,
        horizons: Sequence[int] | None = None,
    ) -> Summary:
        """Return a summary of the design, the intervals, the smoothness and the diagnostics.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        digits, stars, labels, horizons
            As in `EventStudyResults.summary`. A row gets a star for each level at which
            its bias-aware interval excludes zero.
        """
        style = TableStyle(digits, stars, labels)
        frame = self.summary_frame(alpha)
        frame = frame[frame.index.isin(shown_event_times([self._fit], horizons))]
        after = frame.index[frame.index >= 0]
        average = self.average(after, alpha=alpha) if len(after) > 1 else None
        n_stars = self._stars(style.levels, after)
        return summary.of_bias_aware_fit(self._record.text, frame, average, alpha, style, n_stars)

    def _stars(self, levels: Sequence[float], averaged: pd.Index) -> Counter[int | None]:
        """Count the `levels` at which each event time's interval excludes zero.

        The average effect, over the event times `averaged`, is counted under None.
        """
        stars: Counter[int | None] = Counter()
        for level in levels:
            rows = dict(self.summary_frame(level).iterrows())
            if len(averaged):
                rows[None] = self.average(averaged, alpha=level)
            for tau, row in rows.items():
                if row["ci_lower"] > 0 or row["ci_upper"] < 0:
                    stars[tau] += 1
        return stars

    @locked
    def plot(
        self,
        ax: Axes | None = None,
        alpha: float = 0.05,
        color: Any = None,
        marker: Any = None,
        label: str | None = None,
        **labels: str,
    ) -> Figure:
        """Plot the effects against event time, with their bias-aware confidence intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        alpha : float
            0.05 gives 95% intervals.
        color, marker, label, **labels
            As in `EventStudyResults.plot`.
        """
        names, style = axis_names(self._fit), SeriesStyle(color, marker, label)
        return plots.event_study(ax, self.summary_frame(alpha), None, alpha, names, style, labels)

    @locked
    def plot_smoothness(
        self,
        horizons: Any = None,
        up_to: float = 4,
        ax: Axes | None = None,
        alpha: float = 0.05,
        **labels: str,
    ) -> Figure:
        """Plot an effect's confidence interval against the multiple of the smoothness bound.

        Parameters
        ----------
        horizons : int or sequence of int, optional
            One event time, or several to average. By default, all from 0 on.
        up_to : float
            The largest multiple of the fit's bound to draw. It must be at least 1.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        alpha : float
            0.05 gives 95% intervals.
        **labels
            ``xlabel``, ``ylabel`` and ``title``.
        """
        multiples = np.linspace(0, validate.number("up_to", up_to, 1), 41).tolist()
        known = self._record.horizons
        shown = known[contrasts.mean_weights(known, horizons) > 0].tolist()
        effect = "Average effect" if len(shown) > 1 else "Effect"
        quantity = f"{effect} on {self._fit.outcome}, {tau_names(shown)}"
        frame = self.by_smoothness(multiples, horizons, alpha)
        return range_plots.smoothness_plot(ax, frame, alpha, quantity, labels)

    @locked
    def save(self, path: files.Target) -> None:
        """Save the results in a file that `EventStudyResults.load` opens.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. If writing fails, a file that was already there is left intact.
        """
        files.write(self._fit, path)

    def _interval(self, weights: Floats, alpha: float, multiple: float = 1) -> dict[str, float]:
        """Return the interval for ``weights @ params``, at a `multiple` of the smoothness bound.

        The worst-case bias is proportional to the bound, so no refit is needed.
        """
        record = self._record
        estimate, se = float(weights @ record.params), float(weights @ record.cov @ weights) ** 0.5
        bias = multiple * float(weights @ record.extras["max_bias"])
        influence = weights @ cast(InfluenceFunctions, record.influence).values
        df = inference.satterthwaite_df(influence[None])[0] if record.use_t else np.inf
        reach = half_width(se, bias, df, validate.level(alpha))
        limits = {"ci_lower": estimate - reach, "ci_upper": estimate + reach}
        return {"estimate": estimate, "se": se, "max_bias": bias} | limits


def refuse_if_unsupported(fit: object, action: str) -> None:
    """Raise `DataError` if `action` refuses results such as `fit`, as it does bias-aware ones."""
    held = getattr(fit, "_fit", None)
    if isinstance(held, Fit):
        requirements.require(action, requirements.specification_of(held))


def unpickle(content: bytes) -> BiasAwareResults:
    """Rebuild pickled results. Pickles name this function, so it must stay where it is."""
    return BiasAwareResults(files.from_bytes(content, "The pickle"))


RESTORERS[traits.BIAS_AWARE.kind] = lambda fit, _: BiasAwareResults(fit)
