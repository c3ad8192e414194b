"""Read what earlier versions saved only as text: their warnings, and their summary's header.

This is the only module that reads printed text. It repeats the wording of versions 0.1 to 0.4, so
it is frozen: do not reword the phrases here.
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
EXPLAINED = "the covariates explain the outcome exactly"
_FACTS = {
    "Outcome": "outcome",
    "Treatment": "treatment",
    "Running": "running",
    "Weights": "weights",
    "On record": "covered",
    "Group": "group",
}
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


def is_explained(tau: int, notes: Iterable[str]) -> bool:
    """Return whether `notes` say that the covariates explain the outcome at event time `tau`."""
    for note in notes:
        if note.startswith("Left out tau[") and EXPLAINED in note:
            for first, last in re.findall(r"tau\[(-\d+)\](?: to tau\[(-\d+)\])?", note):
                if int(first) <= tau <= int(last or first):
                    return True
    return False


def split_facts(
    facts: Iterable[tuple[str, str]],
) -> tuple[dict[str, Any], tuple[tuple[str, str], ...]]:
    """Return the fields of a `FitDescription` that an old header states, and its other lines."""
    fields: dict[str, Any] = {}
    others = []
    for label, text in facts:
        if label in _FACTS:
            fields[_FACTS[label]] = text
        elif label == "Unit":
            fields["unit"], fields["n_units"] = _name_and_count(text)
        elif label in ("Later passes", "Other passes"):
            fields[label.lower().replace(" ", "_")] = _name_and_count(text)
        elif label in ("Covariates", "Other kinds"):
            fields[label.lower().replace(" ", "_")] = _split_terms(text)
        elif label != "Time":
            others.append((label, text))
        elif ", step " in text:
            fields["time"], _, fields["step"] = text.rpartition(", step ")
        else:
            fields["time"] = text
    lines = dict(others)
    fields["time_effects"] = "time effects" in lines.get("Options", "")
    clusters = re.fullmatch(r"cluster by (.*?)( \([0-9,]+\))?", lines.get("Std. errors", ""))
    if clusters:
        fields["clusters"] = clusters[1]
    return fields, tuple(others)


def _name_and_count(text: str) -> tuple[str, int]:
    """Read text such as ``district (1,200)``."""
    name, _, number = text.rpartition(" (")
    return name, int(number.rstrip(")").replace(",", ""))


def _split_terms(text: str) -> tuple[str, ...]:
    """Split a list of terms at the commas that are outside parentheses."""
    terms: list[str] = []
    for piece in text.split(", "):
        if terms and terms[-1].count("(") > terms[-1].count(")"):
            terms[-1] += f", {piece}"
        else:
            terms.append(piece)
    return tuple(terms)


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
