"""The record of one problem that a check found. The checks are in `dynrd.diagnostics`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from dynrd.core.wording import listed

LEGACY = "legacy"
"""The code of a warning that version 0.3 or earlier saved as a plain sentence."""

_SOURCES_NAMED = 8


@dataclass(frozen=True)
class Diagnostic:
    """One problem that dynrd found in the data, a fit or an analysis.

    Attributes
    ----------
    code : str
        A name that stays the same in later releases, such as ``"few-clusters"``.
    severity : {"note", "warning", "serious"}
        A note is shown in the summary only. A warning affects the sample or the precision. A
        serious diagnostic means that the estimate or its interval may be wrong.
    message : str
        What was found and why it matters. The wording may change between releases.
    remedy : str
        What to do about it.
    event_times : tuple of int
        The event times that it concerns. It is empty if it concerns the whole result.
    sources : tuple of str
        For a result made of several fits, the groups, outcomes or specifications that it concerns.

    Examples
    --------
    >>> from dynrd import DynamicRD, datasets
    >>> data = datasets.load_referenda()
    >>> model = DynamicRD.from_formula("price ~ approve | vote_margin", data)
    >>> res = model.fit(cov_type="cluster", cov_kwds={"groups": data["district"] % 10})
    >>> [(found.code, found.severity) for found in res.diagnostics]
    [('few-clusters', 'serious')]
    """

    code: str
    severity: str
    message: str
    remedy: str
    event_times: tuple[int, ...] = ()
    sources: tuple[str, ...] = ()
    # A problem in the data bears on every analysis of a fit, and not only on its estimates.
    _about_data: bool = field(default=False, compare=False, repr=False)
    # For the code "legacy", the code that the same problem has today, where other code needs it.
    _legacy_topic: str = field(default="", repr=False)

    def __str__(self) -> str:
        return f"{self.code}: {self.message} {self.remedy}".strip()


def topic_of(diagnostic: Diagnostic) -> str:
    """Return the diagnostic's code or, for one from an old file, the code that it has today."""
    return diagnostic._legacy_topic or diagnostic.code


def is_about_data(diagnostic: Diagnostic) -> bool:
    """Return whether the problem was found while the data was read."""
    return diagnostic._about_data


def as_about_data(diagnostics: Iterable[Diagnostic | None]) -> tuple[Diagnostic, ...]:
    """Return the `diagnostics` that are not None, flagged as found while the data was read."""
    return tuple(replace(each, _about_data=True) for each in collect(*diagnostics))


def collect(*diagnostics: Diagnostic | None) -> tuple[Diagnostic, ...]:
    """Keep the results of the checks that found something, in order and without repeats."""
    return tuple(dict.fromkeys(each for each in diagnostics if each is not None))


def without_notes(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Keep the diagnostics that are raised as warnings."""
    return tuple(each for each in diagnostics if each.severity != "note")


def as_sentences(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """Write each problem with its remedy, for an error that one of them may have caused."""
    return [f"{each.message} {each.remedy}".strip() for each in without_notes(diagnostics)]


def merge_by_code(
    by_source: Mapping[str, Iterable[Diagnostic]], everyone: str = ""
) -> tuple[Diagnostic, ...]:
    """Combine the diagnostics of several labeled fits into one for each code.

    Notes are left out, except that the placebo test rejects, which a reader of any table must know.
    `everyone` is what to call the sources if all of them share a code, such as "every column".
    """
    found: dict[str | Diagnostic, dict[str, list[Diagnostic]]] = {}
    for source, diagnostics in by_source.items():
        for each in diagnostics:
            if each.severity == "note" and each.code != "placebo-rejects":
                continue
            # Old sentences share one code although they describe different problems.
            key = each if each.code == LEGACY else each.code
            found.setdefault(key, {}).setdefault(source, []).append(each)
    return tuple(
        _merged(own, everyone if len(own) == len(by_source) > 1 else "") for own in found.values()
    )


def _merged(by_source: Mapping[str, list[Diagnostic]], everyone: str) -> Diagnostic:
    """Return one diagnostic that names all the sources and quotes the first one's messages."""
    sources = list(by_source)
    first = by_source[sources[0]]
    names = [f'"{source}"' for source in sources] if len(sources) > 1 else sources
    lead = f"For {everyone or listed(names, _SOURCES_NAMED)}"
    if len({tuple(each.message for each in own) for own in by_source.values()}) > 1:
        lead += f" (with the details of {names[0]})"
    event_times = {tau for own in by_source.values() for each in own for tau in each.event_times}
    return replace(
        first[0],
        message=f"{lead}: {' '.join(each.message for each in first)}",
        remedy=" ".join(dict.fromkeys(each.remedy for each in first)),
        event_times=tuple(sorted(event_times)),
        sources=tuple(sources),
    )
