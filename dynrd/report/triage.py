"""Which warnings are concerns. One of the fit's that is not known to be mild counts as serious."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from dynrd.core.wording import count
from dynrd.report.findings import Concern, Finding

OWN = "warnings"

_MILD = re.compile(
    r"(\w+: )*(Skipped |Left out |Dropped covariates |One cell supplies |In \d+ of the \d+ cohorts"
    r"|The panel starts )"
)
"""These bear on which votes are studied, or on precision. The sample's check judges any loss."""


class _Kind(NamedTuple):
    """A serious warning: a `phrase` that marks it, the `check` that it belongs to, and words."""

    phrase: str
    check: str
    title: str
    meaning: str
    remedy: str


_OF_ANALYSES = (
    _Kind(
        "contradicts the side of the cutoff",
        "sample",
        "Many votes contradict the cutoff",
        "The checks at the cutoff leave them out, so they do not describe the votes of the fit.",
        "Give the model the right cutoff=, which may be a column of thresholds.",
    ),
    _Kind(
        "mostly on one side, so the two describe",
        "sample",
        "More votes drop out on one side of the cutoff",
        "If the vote decides which units stay in the data, those that are left are not comparable.",
        "Find out why they drop out. A subset= would quiet the warning, but would not undo that.",
    ),
    _Kind(
        "votes are exactly at the cutoff",
        "density",
        "Many votes are exactly at the cutoff",
        "The closest votes weigh the most, so if they were steered there, the estimate is biased.",
        "Refit with a small donut=, and compare.",
    ),
)
_OF_THE_FIT = (
    _Kind(
        "If the vote moves it",
        OWN,
        "The vote may move a term of the model",
        "Adjusting for what the vote changes, or choosing votes by it, biases the effect.",
        "Refit with the term lagged, or without it, and compare.",
    ),
    _Kind(
        "share their period with another kind",
        OWN,
        "Units with shared ballots differ from the rest",
        "The other kind's effect is misjudged, and with it the effect of this one.",
        "Refit with held_other as a covariate, and compare.",
    ),
    _Kind(
        "the jump in take-up is weak",
        "first_stage",
        "The cutoff hardly changes take-up",
        "The estimate divides by a jump that may be near zero, so its usual interval is unsafe.",
        "Report anderson_rubin(), and the reduced form in summary_frame().",
    ),
    _Kind(
        "The denominator, the effect on",
        OWN,
        "The ratio's denominator is weak",
        "The estimate divides by an effect that may be near zero, so its usual interval is unsafe.",
        "Report anderson_rubin(), and the two effects apart.",
    ),
    _Kind(
        "lost to missing values",
        "sample",
        "Many votes are lost to missing values",
        "If the vote affects which values are missing, the estimate is biased.",
        "Test an indicator of a missing value with balance(), or shorten window=.",
    ),
    _Kind(
        "too small",
        OWN,
        "The standard errors may be too small",
        "The intervals may be too narrow, and every test here may reject too often.",
        "Refit with fewer cohorts or covariates, or finer clusters, and compare the errors.",
    ),
    _Kind(
        "",
        OWN,
        "The fit gave a serious warning",
        "Until its cause is settled, the estimates or their intervals may be wrong.",
        "Follow the warning's advice, refit, and compare.",
    ),
)


def with_warnings(findings: Mapping[str, Finding], cautions: Sequence[str]) -> dict[str, Finding]:
    """Add a finding for the fit's `cautions`, and raise each serious one where it belongs.

    An analysis's warning qualifies only that analysis, unless it is one of a few about the votes.
    """
    serious = [
        (text, next(kind for kind in _OF_THE_FIT if kind.phrase in text))
        for text in cautions
        if not _MILD.match(text)
    ]
    result = "The fit gave no warning."
    if cautions:
        result = f"The fit gave {count(len(cautions), 'warning')} ({len(serious)} serious)."
        if others := [kind.check for _, kind in serious if kind.check != OWN]:
            result += f" See also {', '.join(dict.fromkeys(others))}."
    found = {OWN: Finding(result, warnings=cautions), **findings}
    heard = [text for finding in findings.values() for text in finding.warnings]
    for kind in _OF_ANALYSES:
        serious += [(text, kind) for text in heard if kind.phrase in text][:1]
    for text, kind in serious:
        check = kind.check if found[kind.check].ran else OWN
        own, concern = found[check], Concern(kind.title, text, kind.meaning, kind.remedy)
        found[check] = replace(
            own, result=f"{own.result} {text}", concerns=[*own.concerns, concern]
        )
    return found
