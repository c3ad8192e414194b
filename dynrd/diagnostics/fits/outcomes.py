"""Checks of the list of outcomes in a formula that has several."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from dynrd.core.diagnostic import Diagnostic
from dynrd.core.wording import quote
from dynrd.diagnostics.catalog import diagnose


def check_repeated_outcomes(repeated: Sequence[str]) -> Diagnostic | None:
    """Report the outcomes that the formula names more than once."""
    if not repeated:
        return None
    found = diagnose(
        "repeated-outcome",
        f"The formula names {', '.join(map(quote, repeated))} more than once. Each outcome was "
        "fitted only once.",
        "Remove the repeat, or replace it by the outcome that you meant.",
    )
    return replace(found, sources=tuple(repeated))


def check_dropped_outcomes(failures: Mapping[str, str]) -> Diagnostic | None:
    """Report the outcomes that could not be estimated. `failures` gives the error for each."""
    if not failures:
        return None
    outcome, reason = next(iter(failures.items()))
    remedy = f"For {quote(outcome)}: {reason}"
    if len(failures) > 1:
        remedy += " To see why another one fails, fit it alone."
    found = diagnose(
        "dropped-outcome",
        f"No effect on {', '.join(map(quote, failures))} can be estimated, so the results and any "
        "adjusted p-values cover only the other outcomes.",
        remedy,
    )
    return replace(found, sources=tuple(failures))
