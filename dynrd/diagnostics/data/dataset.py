"""Gather the checks that every model makes of its data."""

from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.data.reader import Reader, Reading
from dynrd.diagnostics.data import panel_keys, values, vote_record
from dynrd.diagnostics.data.ballots import unanswered
from dynrd.diagnostics.data.shared_ballots import check_built_panel, check_subset_of_questions
from dynrd.diagnostics.data.terms import check_divisions, check_terms


def check_dataset(
    reader: Reader, reading: Reading, window: tuple[int, int]
) -> tuple[Diagnostic, ...]:
    """Check the data as it was read, before any votes are selected for the study."""
    dataset = reading.dataset
    grid = reader.grid
    remedies = values.remedies_for(reader)
    of_join = () if reader.join is None else reader.join.diagnostics
    return collect(
        *unanswered(of_join, reading.coverage is not None),
        check_built_panel(reader, reading),
        panel_keys.check_row_number(reader.keys, grid),
        panel_keys.check_index_order(reader.keys, grid),
        panel_keys.check_respelled_units(dataset),
        panel_keys.check_period_codes(grid),
        panel_keys.check_sparse_periods(grid),
        *check_terms(reader, dataset, reading.term_events),
        *check_divisions(reader.formula, dataset),
        values.check_placeholder(dataset, reading.running, remedies),
        values.check_carried_forward(dataset, reading.running, remedies),
        values.check_treated_without_vote(dataset, reading.untallied, remedies),
        values.check_thousands_separator(dataset),
        values.check_outcome_only_at_votes(dataset, window),
        check_subset_of_questions(reader, dataset),
        *vote_record.check_record(dataset, grid, reading.coverage),
    )
