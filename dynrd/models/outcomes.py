"""Read and fit the outcomes of one formula in turn, so that one that fails costs no other."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError
from dynrd.data.formula.parser import Formula
from dynrd.diagnostics.fits.sample import check_dropped_outcomes, check_repeated_outcomes
from dynrd.results.outcomes import results_of

ModelT = TypeVar("ModelT")


@dataclass(frozen=True)
class OutcomeModels(Generic[ModelT]):
    """The single-outcome models behind a formula with several outcomes.

    `models` follows the order of the formula. `failures` gives the reason for each outcome that
    could not be read, and `repeated` lists the outcomes that the formula names more than once.
    """

    models: dict[str, ModelT]
    failures: dict[str, str]
    repeated: list[str]

    def fit(self, fitters: Iterable[tuple[str, Callable[[], Any]]]) -> Any:
        """Call each outcome's function in `fitters`, and gather the results in formula order."""
        repeated = check_repeated_outcomes(self.repeated)
        return fit_each(fitters, list(self.models), self.failures, [repeated])


def read_outcomes(
    formulas: Sequence[Formula], read: Callable[[Formula, ModelT | None], ModelT]
) -> OutcomeModels[ModelT]:
    """Make a model for each outcome's formula.

    `read` is also given the latest model that it made, from which it takes whatever does not depend
    on the outcome. A `FormulaError`, such as a misspelled column, is a mistake that the user has to
    correct, so it is raised at once.
    """
    models: dict[str, ModelT] = {}
    failures: dict[str, str] = {}
    latest = None
    for outcome, formula in {formula.outcome.name: formula for formula in formulas}.items():
        try:
            latest = models[outcome] = read(formula, latest)
        except DataError as error:
            failures[outcome] = str(error)
    if not models:
        raise _no_outcome_left(failures)
    counts = Counter(formula.outcome.name for formula in formulas)
    return OutcomeModels(models, failures, [name for name in counts if counts[name] > 1])


def fit_each(
    fitters: Iterable[tuple[str, Callable[[], Any]]],
    outcomes: Sequence[str],
    failures: Mapping[str, str],
    diagnostics: Sequence[Diagnostic | None],
) -> Any:
    """Call each outcome's function in `fitters`, and gather the results in the order of `outcomes`.

    One that fails costs no other. `failures` has the reasons for those that failed earlier.
    """
    fits = {}
    failures = dict(failures)
    for outcome, fit in fitters:
        try:
            fits[outcome] = fit()
        except DataError as error:
            failures[outcome] = str(error)
    if not fits:
        raise _no_outcome_left(failures)
    own = collect(*diagnostics, check_dropped_outcomes(failures))
    return results_of([fits[name] for name in outcomes if name in fits], own)


def _no_outcome_left(failures: Mapping[str, str]) -> DataError:
    """Return the error for a formula whose outcomes all failed, with each reason stated once."""
    outcomes_by_reason: dict[str, list[str]] = {}
    for outcome, reason in failures.items():
        outcomes_by_reason.setdefault(reason, []).append(outcome)
    if len(outcomes_by_reason) == 1:
        return DataError(*outcomes_by_reason)
    lines = [f"{', '.join(outcomes)}: {reason}" for reason, outcomes in outcomes_by_reason.items()]
    return DataError("\n".join(["None of the outcomes can be estimated.", *lines]))
