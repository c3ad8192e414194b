"""Choose the vote that each unit and period keeps, and classify the period's other questions."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import KindCounts
from dynrd.core.wording import count
from dynrd.data.ballot_record import BallotRecord
from dynrd.data.ballots.calendars import Order
from dynrd.data.ballots.questions import Questions
from dynrd.data.columns.flags import UNKNOWN
from dynrd.data.columns.labels import read_labels
from dynrd.data.columns.numbers import is_numeric
from dynrd.data.columns.source import bad_rows, row_hashes, take


@dataclass(frozen=True)
class Rounds:
    """The timing of the studied questions within their cell.

    `on_first_date` flags those of the cell's first date, or all of them if any is undated.
    `unordered` flags those of a cell that has several, in an unknown order.
    """

    on_first_date: Bools
    unordered: Bools


@dataclass(frozen=True)
class OtherQuestions:
    """Masks of the questions that were not candidates to be their period's kept vote.

    `later` flags the passes after the kept vote. `earlier` flags the other passes: before it, on
    its ballot, or in a period with no kept vote. `not_later` is like `earlier`, but includes the
    questions that did not pass. `unordered` flags the passes whose order relative to the kept vote
    is unknown, and those kept votes. `unknown` flags the questions whose missing result could
    change an indicator.
    """

    later: Bools
    earlier: Bools
    not_later: Bools
    unordered: Bools
    unknown: Bools


class Choice:
    """The question that each cell keeps as its vote.

    `cell` numbers each question's unit and period, from 0 to ``n_cells - 1``. `candidates` flags
    the questions among which the vote is chosen: all studied ones or, if the choice `keeps_first`,
    those of the period's first date. `kept` has the row of each cell's best candidate, or -1.

    `shown` has the row whose columns a cell shows, which is usually the kept one. `n_mixed_tallies`
    counts the cells that are taken out of the study in that way. `totaled` flags, for each column
    of ``total=``, the questions that add to a total.
    """

    def __init__(
        self, questions: Questions, cell: Ints, n_cells: int, order: Order, keeps_first: bool
    ) -> None:
        self.questions = questions
        self.cell = cell
        self.order = order
        self.keeps_first = keeps_first
        self._n_cells = n_cells
        self.rounds = _find_rounds(cell, order.when, questions.studied)
        self.candidates = self.rounds.on_first_date if keeps_first else questions.studied
        self._columns = dict(questions.columns)
        self.totaled: dict[Hashable, Bools] = {}
        for name, amounts in questions.amounts.items():
            self._add_up(name, amounts)
        self.kept = self._best(self.candidates)
        self.shown, self.n_mixed_tallies = self._find_shown()
        self.others = self._classify_others()
        if keeps_first:
            self._refuse_unordered()

    def _add_up(self, name: Hashable, amounts: Floats) -> None:
        """Replace the column `name` by each cell's sum over the candidates that passed."""
        passed = self.questions.passed
        amounts = np.where(self.candidates & (passed == 1), amounts, 0)
        self.totaled[name] = np.abs(amounts) > 0
        sums = pd.Series(amounts).sort_values()  # So that row order cannot change the rounding.
        totals = np.bincount(self.cell[sums.index], sums)[self.cell]
        self._columns[name] = pd.Series(np.where(passed == UNKNOWN, np.nan, totals))

    def _best(self, candidates: Bools) -> Ints:
        """Return the row of the best of the `candidates` in each cell, or -1 if it has none.

        A pass ranks above an unknown result, and that above a failure. Next comes the margin toward
        passing. Remaining ties are broken by a hash of the row's contents, so that the order of the
        rows cannot matter.
        """
        questions = self.questions
        rows = np.flatnonzero(candidates)
        cell = self.cell[rows]
        passed = questions.passed[rows]
        rank = np.select([passed == 1, passed == UNKNOWN], [0, 1], 2)
        shortfall = questions.margin[rows] * (-1 if questions.passing_side.above else 1)
        content = np.zeros(len(rows), dtype=np.uint64)
        places = pd.DataFrame({"cell": cell, "rank": rank, "shortfall": shortfall + 0.0})
        tied = places.duplicated(keep=False).to_numpy()
        if tied.any():
            content[tied] = row_hashes(c.iloc[rows[tied]] for c in self._columns.values())
        ranked = np.lexsort((content, shortfall, rank))
        voted, top = np.unique(cell[ranked], return_index=True)
        best = np.full(self._n_cells, -1)
        best[voted] = rows[ranked[top]]
        return best

    def _find_shown(self) -> tuple[Ints, int]:
        """Return `shown` and `n_mixed_tallies`.

        A pass without a tally outranks a tallied loss but not a tallied win, so the win would be
        studied and the loss would not. If that happens in any cell, then every cell that has a vote
        without a tally shows that vote, and none of them is studied.
        """
        untallied = self.candidates & np.isnan(self.questions.margin)
        mixed = np.intersect1d(self.cell[untallied], self.cell[self.candidates & ~untallied])
        if not untallied[self.kept[mixed]].any():
            return self.kept, 0
        rows = self._best(untallied)
        return np.where(rows < 0, self.kept, rows), len(mixed)

    def _classify_others(self) -> OtherQuestions:
        """Classify the questions that are not candidates, by their result and their timing."""
        questions = self.questions
        others = questions.keys.keyed & ~self.candidates
        kept = self.kept[self.cell]
        delay = np.where(kept < 0, 0, self.order.when - self.order.when[kept])
        passes = others & (questions.passed == 1)
        after = delay > 0
        unordered = passes & np.isnan(delay)
        unordered[kept[unordered]] = True
        # Each cell has one indicator for later passes and one for the rest. A missing result
        # matters only if no known pass has already set its indicator to 1.
        group = 2 * self.cell + after
        lacks_result = questions.passed == UNKNOWN
        unknown = others & lacks_result & (np.bincount(group, passes)[group] == 0)
        if questions.kinds is not None:  # Every missing result leaves a count in doubt.
            unknown |= (questions.kinds.codes >= 0) & lacks_result
        return OtherQuestions(passes & after, passes & ~after, others & ~after, unordered, unknown)

    def _refuse_unordered(self) -> None:
        """Raise a `DataError` if the first ballot of a period cannot be told from the others."""
        unordered = self.rounds.unordered | self.others.unordered
        if not unordered.any():
            return
        questions = self.questions
        remedy = f"Fill in {questions.options.order!r} for them."
        if questions.options.order is None:
            remedy = (
                "Pass order= with a column such as the date or the month. For questions on one "
                "ballot, give it equal values."
            )
        raise DataError(
            "Finding each period's first ballot needs the order of "
            f"{count(int(unordered.sum()), 'vote')} that share a unit and period: "
            f"{bad_rows(questions.votes.column(questions.units[0]), unordered)}. {remedy}"
        )

    def record(self) -> BallotRecord:
        """Return the record of each cell's questions."""
        questions = self.questions
        others = self.others
        outside = questions.outside

        def counted(mask: Bools) -> Ints:
            return np.bincount(self.cell[mask], minlength=self._n_cells).astype(np.int32)

        n_votes = counted(questions.studied)
        found: dict[str, Any] = {"listed": n_votes > 0}
        if self.keeps_first or questions.is_selected:
            found["passed_later"] = counted(others.later) > 0
        if questions.is_selected:
            found["passed_other"] = counted(others.earlier) > 0
            found["held_other"] = counted(others.not_later) > 0
            found["listed"] |= found["held_other"]
        if outside.any():
            found["later_own"] = counted(others.later & ~outside) > 0
            found["later_other"] = counted(others.later & outside) > 0
            found["n_others"] = counted(others.not_later & outside)
        kinds = questions.kinds
        if kinds is not None:
            codes = np.unique(kinds.codes[outside])
            counts = [
                np.array([counted(mask & (kinds.codes == code)) for code in codes], dtype=np.int16)
                for mask in (others.not_later, others.earlier, others.later)
            ]
            found["kinds"] = KindCounts(tuple(map(str, kinds.values[codes])), *counts)
        return BallotRecord(n_votes, **found)

    def counts_by_kind(self) -> list[tuple[str, list[int]]]:
        """Count the questions, votes, passes, ties and missing margins of each kind, and in all."""
        questions = self.questions
        keyed = questions.keys.keyed
        groups = []
        if questions.options.kind is not None:
            kinds = read_labels(questions.votes.column(questions.options.kind))
            groups = [(str(label), kinds.codes == code) for code, label in enumerate(kinds.values)]
            if (keyed & (kinds.codes < 0)).any():
                groups.append(("No kind", keyed & (kinds.codes < 0)))
        groups.append(("All", keyed))
        if questions.is_selected:
            groups.append(("Studied", questions.studied))
        masks = questions.passed == 1, questions.tied, np.isnan(questions.margin)
        counts = []
        for label, members in groups:
            numbers = [int(members.sum()), len(np.unique(self.cell[members]))]
            counts.append((label, numbers + [int(mask[members].sum()) for mask in masks]))
        return counts

    def columns(self, cells: Ints) -> dict[Hashable, Any]:
        """Return the columns of the votes at the given `cells`, where -1 stands for no cell.

        The treatment and the totals are those of the kept vote, and the rest those of the shown
        one. A cell without a vote gets 0 in a numeric treatment, and is missing in the others.
        """
        questions = self.questions
        kept = np.where(cells < 0, -1, self.kept[cells])
        shown = np.where(cells < 0, -1, self.shown[cells])
        results = [questions.treatment, *questions.amounts]
        columns = {
            name: take(column, kept if name in results else shown)
            for name, column in self._columns.items()
        }
        if is_numeric(self._columns[questions.treatment]):
            passed = np.where(kept < 0, 0, questions.passed[kept]).astype(np.int64)
            unknown = passed == UNKNOWN
            columns[questions.treatment] = passed
            if unknown.any():
                columns[questions.treatment] = np.where(unknown, np.nan, passed)
        return columns


def _find_rounds(cell: Ints, when: Floats, studied: Bools) -> Rounds:
    """Find each cell's first `studied` questions by their time `when`, which is NaN if unknown."""
    first = np.full(cell.max() + 1, np.inf)
    np.fmin.at(first, cell[studied], when[studied])
    undated = studied & (np.bincount(cell, np.isnan(when) & studied)[cell] > 0)
    several = np.bincount(cell, studied)[cell] > 1
    return Rounds(undated | (studied & (when == first[cell])), undated & several)
