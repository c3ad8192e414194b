"""The results of ``fit_policy_effect``, for one outcome and for several."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core import requirements, traits
from dynrd.core.arrays import Bools
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.lock import locked
from dynrd.core.records import Denominator, Fit
from dynrd.diagnostics.fits.denominators import is_weak
from dynrd.output.figures.canvas import Axes, Figure
from dynrd.output.figures.plots import SeriesStyle
from dynrd.output.figures.range_plots import policy_effects
from dynrd.output.tables.formats import Summary
from dynrd.output.tables.policy import of_policy_effect
from dynrd.output.tables.style import Stars, TableStyle
from dynrd.output.tables.summary import ConfidenceSets
from dynrd.results.outcomes import MAPPINGS, OutcomesInTurn
from dynrd.results.registry import RESTORERS
from dynrd.storage import files


class PolicyEffectResults:
    """The effect of moving the threshold, with an estimate for each discount.

    These results have no event times, and keep no data. Check the design on the results of
    `DynamicRD.fit`. What `save` or ``pickle`` writes opens in every later release.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._record = fit.record

    def __repr__(self) -> str:
        discounts = ", ".join(f"{each:g}" for each in self._record.extras["discount"])
        return f"<PolicyEffectResults: {self._fit.outcome}, discount {discounts}. See .summary().>"

    def __reduce__(self) -> tuple[Any, ...]:
        return unpickle, (files.to_bytes(self._fit),)

    def __getattr__(self, name: str) -> object:
        return requirements.missing_member(self, name, vars(self).get("_fit"))

    @property
    @locked
    def params(self) -> pd.Series:
        """The bias-corrected policy effects, indexed by ``discount``."""
        return self.summary_frame()["estimate"].rename(None)

    @property
    @locked
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return self.summary_frame()["se"].rename(None)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The problems that were found in the data and in the fit, as `Diagnostic` records."""
        return self._fit.diagnostics

    @locked
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the delta method's confidence intervals, centered on `params`.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The lower limits in column 0, and the upper in column 1.
        """
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    @locked
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a table of the estimates, with one row for each discount.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            Indexed by ``discount``, with ``estimate``, ``se``, ``z``, ``pvalue``, ``ci_lower``,
            ``ci_upper`` and, with ``use_t``, ``df``. The estimate is ``outcome_jump`` divided by
            ``passes_jump``, which are what one marginal pass adds to the discounted sums of the
            outcome and of the passes. Their standard errors end in ``_se``. ``conventional`` and
            ``conventional_se`` are before bias correction, and ``nobs`` counts the votes. Each
            side has its votes inside the bandwidth and its bandwidths, as in ``n_treated``,
            ``h_treated`` and ``b_treated``.
        """
        record = self._record
        extras = dict(record.extras)
        index = pd.Index(extras.pop("discount"), name="discount")
        df = extras.pop("df")
        se = np.sqrt(record.cov.diagonal())
        columns = inference.estimate_columns(record.params, se, alpha, df if record.use_t else None)
        return pd.DataFrame(columns | extras, index, copy=True)

    @locked
    def anderson_rubin(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence sets that are valid even if a marginal pass adds few passes on net.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% sets.

        Returns
        -------
        DataFrame
            Indexed by ``discount``, with the columns of `EventStudyResults.anderson_rubin`.
        """
        frame = self.summary_frame(alpha)
        t = inference.critical_value(alpha / 2, np.asarray(frame.get("df", np.inf)))
        se = frame["se"].to_numpy()
        sets = inference.anderson_rubin(self._record.params, se, self._denominator, t)
        return ConfidenceSets(pd.DataFrame(sets, frame.index))

    @locked
    def summary(
        self,
        alpha: float = 0.05,
        digits: int | None = None,
        stars: Stars = False,
        labels: Mapping[Any, str] | None = None,
    ) -> Summary:
        """Return a summary of the design, the effects, their two jumps and the diagnostics.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        digits, stars, labels
            As in `EventStudyResults.summary`.
        """
        style = TableStyle(digits, stars, labels)
        sets = None
        if self._is_weak.any():
            sets = self.anderson_rubin(alpha)
        return of_policy_effect(self._record.text, self.summary_frame(alpha), sets, alpha, style)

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
        """Plot the effects against the discount, with the intervals of `conf_int`.

        An effect whose denominator is weak is marked as such, and has no interval. See
        `anderson_rubin` for its confidence set.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        alpha : float
            0.05 gives 95% intervals.
        color, marker, label, **labels
            As in `EventStudyResults.plot`.
        """
        style = SeriesStyle(color, marker, label)
        frame = self.summary_frame(alpha)
        return policy_effects(ax, frame, self._is_weak, alpha, self._fit.outcome, style, labels)

    @locked
    def save(self, path: files.Target) -> None:
        """Save the results in a file that `EventStudyResults.load` opens.

        The file holds no data, so there is no ``remove_data``.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. If writing fails, a file that was already there is left intact.
        """
        files.write(self._fit, path)

    @property
    def _denominator(self) -> Denominator:
        return cast(Denominator, self._record.denominator)

    @property
    def _is_weak(self) -> Bools:
        return is_weak(self._denominator.values, self._denominator.se)


class MultiOutcomePolicyResults(OutcomesInTurn[PolicyEffectResults]):
    """The results of ``fit_policy_effect()`` for a formula with several outcomes.

    This is a read-only mapping like `MultiOutcomeResults`, with discounts in place of event times.
    """


def unpickle(content: bytes) -> PolicyEffectResults:
    """Rebuild pickled results. Pickles name this function, so it must stay where it is."""
    return PolicyEffectResults(files.from_bytes(content, "The pickle"))


RESTORERS[traits.POLICY.kind] = lambda fit, _: PolicyEffectResults(fit)
MAPPINGS[traits.POLICY.kind] = MultiOutcomePolicyResults
