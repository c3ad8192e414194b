"""Say which of a run's estimates a diagnostic concerns, and how to make its cohorts larger."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dynrd.core.diagnostic import Diagnostic
from dynrd.core.wording import event_times, listed
from dynrd.diagnostics.catalog import diagnose
from dynrd.estimation.dynamic.methods.run import EstimationRun


@dataclass(frozen=True)
class Places:
    """Labels a run's estimands by `names`, such as a balance test's terms, or by event time."""

    run: EstimationRun
    names: Sequence[str] | None = None

    def diagnose(self, code: str, targets: Iterable[int], finding: str, remedy: str) -> Diagnostic:
        """Make a diagnostic whose message starts by naming the estimands at positions `targets`."""
        targets = sorted(set(targets))
        if self.names is not None:
            where = listed([self.names[target] for target in targets])
            return diagnose(code, f"For {where}, {finding}", remedy)
        taus = [self.run.estimands[target].horizon for target in targets]
        return diagnose(code, f"At {event_times(taus)}, {finding}", remedy, taus)


def larger_cohorts(run: EstimationRun) -> str | None:
    """Return the advice that makes a run's cohorts larger, or None if it has only one."""
    cohorts = run.study.cohorts
    if len(cohorts.parent_labels) > 1:
        if run.study.design.auto_cohorts:
            return f"Set cohorts= to a number below {len(cohorts.parent_labels)}"
        return "Use fewer cohorts"
    if len(cohorts.labels) > 1:
        return 'Use histories="untreated", or a shorter lookback= for fewer treatment histories'
    return None
