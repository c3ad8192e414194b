"""The content of a report, as a sequence of blocks that can be written as text, HTML or LaTeX."""

import platform
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata

from dynrd.core.wording import count
from dynrd.output.tables.cells import Cell, joined
from dynrd.output.tables.formats import Table
from dynrd.output.tables.summary import header_facts
from dynrd.report.checks import TITLES
from dynrd.report.findings import Finding, Plot, Subject, tables_of

_LIBRARIES = "numpy", "pandas", "scipy", "statsmodels", "patsy", "matplotlib", "rddensity"
_CAVEAT = (
    "No check can show that the design is valid. A check that finds nothing may lack power, "
    "and among so many tests, one often rejects by chance."
)


@dataclass(frozen=True)
class Heading:
    """The title at `level` 1, or a section's. That of a `check` has its `status`."""

    text: str
    level: int = 2
    check: str = ""
    status: str = ""


@dataclass(frozen=True)
class Text:
    """A paragraph, after any bold `lead`. Its `kind` is plain, "note", "warning" or "code"."""

    text: Cell
    lead: str = ""
    kind: str = ""


@dataclass(frozen=True)
class Box:
    """A concern, set off from the rest."""

    title: str
    parts: Sequence[Text]


@dataclass(frozen=True)
class Checklist:
    """Each check's name, title, status and result."""

    rows: Sequence[tuple[str, str, str, str]]


@dataclass(frozen=True)
class Pairs:
    """Labeled values."""

    rows: Sequence[tuple[str, str]]


Block = Heading | Text | Box | Checklist | Pairs | Table | Plot


def opening(subject: Subject, findings: Mapping[str, Finding]) -> Iterator[Block]:
    """Yield the start of the report: the concerns, and then each check in a line or two."""
    yield Heading(f"Checks of the effect on {subject.fit.outcome}", 1)
    yield Text(f"{subject.fit.record.text.title}. {subject.headline}")
    concerns = [concern for finding in findings.values() for concern in finding.concerns]
    heading = count(len(concerns), "concern") if concerns else "No concern was raised"
    if missing := sum(not finding.ran for finding in findings.values()):
        heading += f", {'and' if concerns else 'but'} {count(missing, 'check')} could not run"
    yield Heading(heading)
    for i, concern in enumerate(concerns, 1):
        meaning, remedy = concern.meaning, concern.remedy
        parts = Text(concern.seen), Text(meaning, "What it means."), Text(remedy, "What to try.")
        yield Box(f"{i}. {concern.title}", parts)
    for status, lead in (("Not run", "Not run, so not passed:"), ("Little power", "Little power:")):
        if names := [TITLES[name] for name, own in findings.items() if own.status == status]:
            yield Text(f"{', '.join(names)}.", lead)
    yield Text(_CAVEAT)
    yield Heading("Every check")
    yield Checklist(
        [(name, TITLES[name], own.status, own.in_words) for name, own in findings.items()]
    )


def all_warnings(findings: Mapping[str, Finding]) -> Iterator[Block]:
    """List the warnings by check, for a summary that has no sections to hold them."""
    if any(finding.diagnostics for finding in findings.values()):
        yield Heading("Warnings")
    for name, finding in findings.items():
        for each in finding.diagnostics:
            yield Text(str(each), f"{TITLES[name]}:", "warning")


def sections(findings: Mapping[str, Finding]) -> Iterator[Block]:
    """Yield a section for each check, with its warnings, figures and tables."""
    for name, finding in findings.items():
        yield Heading(TITLES[name], check=name, status=finding.status)
        yield Text(finding.result)
        if finding.blind_spot and not finding.concerns:
            yield Text(finding.blind_spot, "Its limits.")
        for each in finding.diagnostics:
            yield Text(f"{each.message} {each.remedy}", f"Warning ({each.code}).", "warning")
        yield from finding.plots
        for summary in finding.summaries:
            yield from tables_of(summary)
            if notes := summary.notes_without_warnings:
                yield Text(joined(notes, " "), kind="note")


def record(subject: Subject) -> Iterator[Block]:
    """Yield the end of the report: the specification, and the versions of the software."""
    fit = subject.fit
    terms = subject.terms
    yield Heading("What was fitted")
    if fit.formula:
        yield Text(fit.formula, f"{fit.kind}:", "code")
    yield Pairs([(label, str(value)) for label, value in header_facts(fit.record.text)])
    arguments = (
        {} if subject.specification.model.is_combination else subject.specification.arguments
    )
    arguments["use_t"] = fit.record.use_t
    options = (f"{name}={value!r}" for name, value in arguments.items())
    yield Text(", ".join(options), "Options:", "code")
    if terms is not None:
        yield Text(terms if isinstance(terms, str) else " + ".join(terms), "Balance terms:", "code")
    versions = {"dynrd": sys.modules["dynrd"].__version__, "Python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    yield Text(", ".join(map(" ".join, versions.items())) + ".", "Report made with:")
