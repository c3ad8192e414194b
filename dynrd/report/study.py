"""The report that users get: its findings, its summary and its files."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from dynrd.core.diagnostic import Diagnostic, collect, merge_by_code
from dynrd.core.exceptions import DataError
from dynrd.core.lock import locked
from dynrd.core.wording import listed, quote
from dynrd.output.tables.cells import joined
from dynrd.output.tables.formats import Summarized, Summary, Table
from dynrd.output.tables.text import WIDTH, wrap
from dynrd.report import appendix, checks, outline, page
from dynrd.report.findings import Plot, Subject, tables_of
from dynrd.report.outline import Block, Box, Checklist, Heading, Pairs, Text


class StudyReport(Summarized):
    """What `EventStudyResults.report` returns. A notebook shows it as the page that `save` writes.

    Figures are drawn only when it is shown or saved, so a report, and its pickle, holds the data.
    """

    @locked
    def __init__(self, subject: Subject) -> None:
        self._findings = checks.run_all(subject)
        self._opening = list(outline.opening(subject, self._findings))
        self._record = list(outline.record(subject))

    @property
    @locked
    def findings(self) -> pd.DataFrame:
        """One row for each ``check``: its ``result`` in words, ``concern``, and whether it ``ran``.

        A check that did not run raises no concern, and has not passed either.
        """
        rows = [(own.in_words, bool(own.concerns), own.ran) for own in self._findings.values()]
        index = pd.Index(list(self._findings), name="check")
        return pd.DataFrame(rows, index, ["result", "concern", "ran"])

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The warnings of the fit, followed by those of the report's analyses."""
        return collect(*(each for own in self._findings.values() for each in own.diagnostics))

    def summary(self) -> Summary:
        """Show the concerns, each check's result, all warnings, and what was fitted."""
        return _Overview([*self._opening, *outline.all_warnings(self._findings), *self._record])

    def save(self, path: str | os.PathLike[str]) -> None:
        r"""Write the whole report, with its tables and figures.

        Parameters
        ----------
        path : str or path
            A name that ends in ``.html`` gives one page, which needs no network. One that ends in
            ``.tex`` gives an appendix, with a folder of figures beside it. Compile it alone, or
            ``\input`` it in a paper that loads booktabs and graphicx.
        """
        is_path = isinstance(path, str | os.PathLike)
        if not is_path or (suffix := Path(path).suffix.lower()) not in (".html", ".tex"):
            raise DataError(
                "A report is saved under a name that ends in .html or .tex, not "
                f"{quote(os.fspath(path) if is_path else path)}. For a PDF, print the page or "
                "compile the appendix."
            )
        path = Path(path).expanduser()
        if not path.parent.is_dir():
            raise FileNotFoundError(f"Cannot save {path.name}: there is no folder {path.parent}.")
        if suffix == ".tex":
            appendix.save(self._blocks, path)
        else:
            path.write_text(page.whole(self._blocks), encoding="utf-8")

    @locked
    def _repr_html_(self) -> str:
        return page.fragment(self._blocks)

    @property
    def _blocks(self) -> list[Block]:
        return [*self._opening, *outline.sections(self._findings), *self._record]


class OutcomesReport(StudyReport):
    """The report on several outcomes: their `table`, and then the report of each."""

    @locked
    def __init__(
        self, subjects: Sequence[Subject], table: Summary, own: Sequence[Diagnostic]
    ) -> None:
        self._reports = {subject.fit.outcome: StudyReport(subject) for subject in subjects}
        self._own = tuple(own)
        self._opening = [Heading(f"Checks of the effects on {listed(list(self._reports))}", 1)]
        self._opening += [Text(str(each), "Warning:", "warning") for each in own]
        self._opening += tables_of(table)
        self._opening.append(Text(joined(table.notes_without_warnings, " "), kind="note"))
        self._opening.append(Heading("Concerns"))
        outcomes_by_title: dict[str, list[str]] = {}
        for outcome, report in self._reports.items():
            for finding in report._findings.values():
                for title in dict.fromkeys(concern.title for concern in finding.concerns):
                    outcomes_by_title.setdefault(title, []).append(outcome)
        for title, outcomes in outcomes_by_title.items():
            self._opening.append(Text(f"{', '.join(outcomes)}.", f"{title}:"))
        if not outcomes_by_title:
            self._opening.append(Text("No concern was raised by the checks that could run."))

    @property
    @locked
    def findings(self) -> pd.DataFrame:
        """The rows of `StudyReport.findings` for each ``outcome``."""
        return pd.concat({y: own.findings for y, own in self._reports.items()}, names=["outcome"])

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The warnings of the fits and of their analyses, with each code once."""
        by_outcome = {outcome: own.diagnostics for outcome, own in self._reports.items()}
        return (*self._own, *merge_by_code(by_outcome, "every outcome"))

    def summary(self) -> Summary:
        """Show the outcomes' table, each outcome's concerns and checks, and all warnings."""
        blocks = list(self._opening)
        for report in self._reports.values():
            blocks += report._opening
        warnings = self.diagnostics[len(self._own) :]
        if warnings:
            blocks += [Heading("Warnings"), *(Text(str(each), kind="warning") for each in warnings)]
        return _Overview(blocks)

    @property
    def _blocks(self) -> list[Block]:
        blocks = list(self._opening)
        for number, report in enumerate(self._reports.values(), 1):
            blocks += [_numbered(block, number) for block in report._blocks]
        return blocks


def _numbered(block: Block, number: int) -> Block:
    """Add an outcome's `number` to the names of links and files, which outcomes would share."""
    match block:
        case Heading(check=check) if check:
            return replace(block, check=f"{check}-{number}")
        case Checklist(rows):
            return Checklist([(f"{row[0]}-{number}", row[1], row[2], row[3]) for row in rows])
        case Plot(name):
            return replace(block, name=f"{name}-{number}")
    return block


class _Overview(Summary):
    """A summary that is mostly prose. Its tables are the lists of checks, one for each outcome."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        lists = [block.rows for block in blocks if isinstance(block, Checklist)]
        header = ["check", "status", "result"]
        super().__init__([Table(header, [row[1:] for row in rows]) for rows in lists], [])
        self._blocks = blocks

    def as_text(self) -> str:
        """Write the summary within 80 columns."""
        return "\n".join(line for block in self._blocks for line in _lines(block)).strip()

    def as_html(self) -> str:
        """Write the summary as HTML."""
        return page.fragment(self._blocks)

    def _latex_tables(self, with_title: bool) -> list[str]:
        blocks = self._blocks if with_title else self._blocks[1:]
        return [f"{{\\raggedright\n{appendix.body(blocks)}\n}}"]


def _lines(block: Block, indent: int = 0) -> Iterator[str]:
    match block:
        case Heading(text, level):
            yield from ["", *wrap(text), "=-"[level - 1] * WIDTH]
        case Text(words, lead, kind):
            yield from wrap(f"{lead} {words}".strip(), indent, indent + 2 if kind else indent)
        case Box(title, parts):
            yield from [*wrap(title), *(line for part in parts for line in _lines(part, 3)), ""]
        case Checklist(rows):
            for _, title, status, result in rows:
                yield from [f"{title}: {status.upper()}", *wrap(result, 3, 3)]
        case Table():
            yield block.as_text()
        case Pairs(pairs):
            for label, value in pairs:
                yield from wrap(f"{label + ':':14} {value}", 0, 15)
