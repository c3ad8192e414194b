"""Turn the warnings that versions 0.1 to 0.3 saved as sentences into diagnostics.

This is the only module that reads the text of a message. It repeats the rules by which version
0.3 judged its own sentences, so it is frozen: do not reword the phrases here.
"""

import re
from collections.abc import Iterable
from typing import Any

from dynrd.core.diagnostic import LEGACY, Diagnostic, without_notes

OLD_ESTIMATOR = (
    "Version 0.2 saved these estimates. Because of passed_later, it learnt the vote's immediate "
    "effect from clean votes alone, which is biased where effects differ by unit. Analyses of this "
    "fit keep to that estimator. Fit the model again, as with .model.fit(...)."
)
_MILD = re.compile(
    r"(\w+: )*(Skipped |Left out |Dropped covariates |One cell supplies |In \d+ of the \d+ cohorts"
    r"|The panel starts )"
)
_TOPICS = {
    OLD_ESTIMATOR: "outdated-file",
    "If the vote moves it": "post-treatment",
    "share their period with another kind": "shared-ballots-differ",
    "the jump in take-up is weak": "weak-first-stage",
    "The denominator, the effect on": "weak-denominator",
    "lost to missing values": "missing-values",
    "too small": "few-clusters",
}


def from_sentences(
    sentences: Iterable[str], about_data: Iterable[str] = ()
) -> tuple[Diagnostic, ...]:
    """Give each sentence the severity that version 0.3 gave it.

    `about_data` are the sentences that the old version raised while it read the data.
    """
    about_data = tuple(about_data)
    return tuple(
        Diagnostic(
            LEGACY,
            "warning" if _MILD.match(text) else "serious",
            text,
            remedy="",
            _about_data=any(own in text for own in about_data),
            _legacy_topic=next((code for phrase, code in _TOPICS.items() if phrase in text), ""),
        )
        for text in sentences
    )


def used_old_estimator(notes: Iterable[str]) -> bool:
    """Return whether version 0.2's notes show that all growth ran from before the vote."""
    return any("growth runs from the period before" in note for note in notes)


class HasDiagnostics:
    """A result with ``diagnostics``, which earlier releases offered and pickled as ``cautions``."""

    diagnostics: tuple[Diagnostic, ...]

    @property
    def cautions(self) -> tuple[str, ...]:
        """The messages of the diagnostics that are raised as warnings."""
        return tuple(each.message for each in without_notes(self.diagnostics))

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "diagnostics" not in state:
            state["diagnostics"] = from_sentences(state.pop("cautions", ()))
        vars(self).update(state)
