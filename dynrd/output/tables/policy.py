"""The summary of a policy effect."""

import pandas as pd

from dynrd.core.records import SummaryText
from dynrd.core.wording import percent
from dynrd.output.tables import summary
from dynrd.output.tables.cells import Cell, Name, Number, phrase, significant, whole
from dynrd.output.tables.formats import Facts, Summary, Table
from dynrd.output.tables.style import TableStyle, probability, with_decimals


def of_policy_effect(
    text: SummaryText,
    frame: pd.DataFrame,
    sets: pd.DataFrame | None,
    alpha: float,
    style: TableStyle,
) -> Summary:
    """Return the summary of a policy effect, whose ``summary_frame`` is `frame`.

    `sets` are the Anderson-Rubin confidence sets, if the denominator is weak.
    """
    outcome = Name(text.description.outcome or "")
    tables = [
        Facts(summary.header_facts(text), text.title),
        _effects_table(frame, alpha, style),
        _jumps_table(frame, outcome, style),
    ]
    if sets is not None:
        show = style.numbers(frame[["ci_lower", "ci_upper"]], frame["se"])
        rows = [
            [_label(row.Index), summary.set_in_words(row.shape, show(row.lower), show(row.upper))]
            for row in sets.itertuples()
        ]
        title = f"{percent(1 - alpha)} Anderson-Rubin sets, which allow for the weak denominator"
        tables.append(Table(["discount", "the effect is"], rows, title))
    return style.summary(tables, [*_meaning(frame, outcome), *text.notes], text.diagnostics)


def _label(discount: float) -> Number:
    return Number(discount, "g")


def _effects_table(frame: pd.DataFrame, alpha: float, style: TableStyle) -> Table:
    """Return the main table, with a row for each discount."""
    show = style.numbers(frame[["ci_lower", "ci_upper"]], frame["se"])
    letter = "t" if "df" in frame else "z"
    counts = frame.filter(["df", "nobs"]).rename(columns={"nobs": "votes"})
    counts["eff. obs."] = frame["n_untreated"] + frame["n_treated"]
    rows = []
    for discount, row in frame.iterrows():
        rows.append(
            [
                _label(discount),
                style.starred(show(row["estimate"]), row["pvalue"]),
                show(row["se"]),
                summary.statistic(row["z"]),
                probability(row["pvalue"]),
                show(row["ci_lower"]),
                show(row["ci_upper"]),
                *map(whole, counts.loc[discount]),
            ]
        )
    tests = [letter, f"P>|{letter}|", *summary.limit_headings(alpha)]
    return Table(["discount", "coef", "std err", *tests, *counts], rows)


def _jumps_table(frame: pd.DataFrame, outcome: Name, style: TableStyle) -> Table:
    """Return the table of the two jumps whose ratio is the effect."""
    show = style.numbers(frame["outcome_jump"], frame["outcome_jump_se"])
    rows = []
    for discount, row in frame.iterrows():
        of_outcome = map(show, row[["outcome_jump", "outcome_jump_se"]])
        of_passes = map(with_decimals(3), row[["passes_jump", "passes_jump_se"]])
        rows.append([_label(discount), *of_outcome, *of_passes])
    header: list[Cell] = ["discount", outcome, "std err", "net passes", "std err"]
    return Table(header, rows, "What one marginal pass adds to the discounted sums")


def _meaning(frame: pd.DataFrame, outcome: Name) -> list[Cell]:
    """Return the sentences that say what the numbers are, with the first row as the example."""
    first = frame.iloc[0]
    return [
        "The effect is the change in the outcome's discounted sum, in the outcome's own units, for "
        "each discounted pass that a small move of the threshold adds.",
        phrase(
            "With a discount of ",
            _label(frame.index[0]),
            ", one marginal pass adds ",
            Number(first["passes_jump"], ".2f"),
            " passes on net, counting the later ones that it prevents or brings about. Each pass "
            "that is added changes the discounted sum of ",
            outcome,
            " by ",
            significant(first["estimate"]),
            ".",
        ),
    ]
