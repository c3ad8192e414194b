"""Every diagnostic's code, with its warning class, its severity and its entry in the manual.

Codes are public: users filter warnings by them, and saved results hold them. Never rename or
reuse one. No code may start with another, because a warning filter matches a prefix.
"""

from collections.abc import Iterable
from typing import NamedTuple

from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import (
    DataWarning,
    EstimationWarning,
    IdentificationWarning,
    InferenceWarning,
    SampleWarning,
)


class Entry(NamedTuple):
    """What holds for every diagnostic with one code."""

    code: str
    category: type[EstimationWarning]
    severity: str
    explanation: str


# The formatter would give each field a line of its own, which makes the table hard to scan.
# fmt: off
SECTIONS: dict[str, tuple[Entry, ...]] = {
    "Building the panel": (
        Entry(
            "replaced-votes", IdentificationWarning, "serious",
            "The best of a period's votes was kept, although they were held on different dates, "
            "or may have been. A later vote can then replace a narrow loss or a narrow win, which "
            "is sorting at the cutoff.",
        ),
        Entry(
            "mixed-tallies", SampleWarning, "warning",
            "A question without a tally passed while the same unit's tallied question failed, so "
            "the margin does not show the treatment. To avoid bias, a unit's period is not "
            "studied whenever it mixes questions with and without tallies.",
        ),
        Entry(
            "uncertain-order", DataWarning, "serious",
            "The order of the votes within a period is unknown, or the column that orders them "
            "can be read in two ways.",
        ),
        Entry(
            "uncertain-best-vote", DataWarning, "serious",
            "The results do not show which side of the cutoff passes, so a period's votes may be "
            "ranked wrongly.",
        ),
        Entry(
            "ties-assumed-passed", DataWarning, "warning",
            "Votes exactly at the cutoff were counted as passed, although many rules require a "
            "strict majority.",
        ),
        Entry(
            "missing-results", DataWarning, "warning",
            "Some questions lack a result, and count as failures.",
        ),
        Entry(
            "duplicate-ballots", DataWarning, "serious",
            "Identical rows of the list of votes were added up in a total.",
        ),
        Entry(
            "unmatched-units", SampleWarning, "warning",
            "Some units have votes but no outcomes, perhaps because the tables spell them "
            "differently.",
        ),
        Entry(
            "unmatched-periods", DataWarning, "serious",
            "Many votes fall in periods without outcomes, so the tables may count time "
            "differently.",
        ),
        Entry(
            "vote-after-outcome", DataWarning, "serious",
            "Votes were joined to outcomes that were measured before them.",
        ),
        Entry(
            "altered-panel", DataWarning, "serious",
            "The columns that ``build_panel`` added are incomplete, or do not describe the "
            "formula's votes, so later passes and other questions may be controlled for wrongly.",
        ),
    ),
    "Units, periods and the record of votes": (
        Entry(
            "unit-is-row-number", DataWarning, "serious",
            "The column that was guessed to name the unit differs in every row.",
        ),
        Entry(
            "reversed-index", DataWarning, "serious",
            "The index was read as (unit, period), but looks like (period, unit).",
        ),
        Entry(
            "respelled-units", DataWarning, "serious",
            "Two units have nearly the same name and never have an outcome in the same period, so "
            "they may be one unit.",
        ),
        Entry(
            "irregular-periods", DataWarning, "serious",
            "The period codes skip regularly or start again, so their differences do not measure "
            "time.",
        ),
        Entry(
            "sparse-periods", DataWarning, "serious",
            "Most of a unit's rows are more than one period apart.",
        ),
        Entry(
            "votes-start-late", DataWarning, "warning",
            "The panel starts well before the first vote, and every unit counts as untreated "
            "until then.",
        ),
        Entry(
            "votes-end-early", DataWarning, "serious",
            "The outcomes run on after the last vote, so later treatments may be missing.",
        ),
        Entry(
            "gap-in-votes", DataWarning, "serious",
            "Some periods inside a busy record have no vote, so treatments may be missing.",
        ),
        Entry(
            "ambiguous-coverage", DataWarning, "serious",
            "The years in ``covered=`` could name either the start or the end of each fiscal "
            "year.",
        ),
        Entry(
            "unrecorded-history", DataWarning, "serious",
            "Periods before the panel starts are assumed to have had no treatment.",
        ),
    ),
    "Values and formula terms": (
        Entry(
            "placeholder-value", DataWarning, "serious",
            "One value of the running variable is so common that it may stand for \"no vote\".",
        ),
        Entry(
            "carried-forward", DataWarning, "serious",
            "The running variable repeats within units, as if results were copied into later "
            "periods.",
        ),
        Entry(
            "treated-without-vote", DataWarning, "serious",
            "The treatment is 1 in rows that have no running variable.",
        ),
        Entry(
            "thousands-separator", DataWarning, "serious",
            "A thousands separator in the outcome seems to have been read as a decimal point.",
        ),
        Entry(
            "outcome-only-at-votes", DataWarning, "serious",
            "The outcome is known only in periods with a vote, which selects the units that vote "
            "again.",
        ),
        Entry(
            "undefined-term", DataWarning, "serious",
            "A term is undefined in some rows, like the log of a negative number, and is missing "
            "there.",
        ),
        Entry(
            "blank-text", DataWarning, "serious",
            "A term treats blank text as an answer rather than as missing.",
        ),
        Entry(
            "shift-across-units", DataWarning, "serious",
            "A pandas method such as ``shift`` runs down the rows without regard to units or "
            "gaps.",
        ),
        Entry(
            "unusable-contrast", DataWarning, "serious",
            "The contrast or the levels given to ``C()`` cannot be applied, so plain indicators "
            "are used.",
        ),
        Entry(
            "numbers-as-categories", DataWarning, "serious",
            "A covariate that looks like an amount is stored as text, so each value has an "
            "indicator.",
        ),
        Entry(
            "category-as-missing", DataWarning, "serious",
            "A word such as \"none\" was read as a missing value, although it may be an answer.",
        ),
        Entry(
            "formula-division", DataWarning, "serious",
            "In a formula, ``a / b`` nests one term in another and does not divide.",
        ),
        Entry(
            "hidden-questions", IdentificationWarning, "serious",
            "Votes are chosen by their kind after only one question was kept in each period.",
        ),
    ),
    "The design": (
        Entry(
            "cutoff-mismatch", IdentificationWarning, "serious",
            "The treatment of many votes contradicts their side of the cutoff.",
        ),
        Entry(
            "fuzzy-ties", IdentificationWarning, "serious",
            "Ties count as above the cutoff, but their treatment is like that of the votes below "
            "it.",
        ),
        Entry(
            "take-up-counted-twice", DataWarning, "serious",
            "In a fuzzy design, a later vote's take-up seems to be recorded as the first vote's "
            "too.",
        ),
        Entry(
            "post-treatment", IdentificationWarning, "serious",
            "A covariate, weight, cohort, subset or subgroup does not seem to be predetermined.",
        ),
        Entry(
            "crowded-ballots", IdentificationWarning, "serious",
            "A studied vote shares its ballot with two or more other questions, and the panel has "
            "no counts by kind. Their passes jump at the cutoff too, and one indicator cannot "
            "control for them all.",
        ),
        Entry(
            "shared-ballots-differ", IdentificationWarning, "serious",
            "Units whose ballots have other questions differ from the rest, which is mistaken for "
            "those questions' effect.",
        ),
        Entry(
            "inseparable-questions", IdentificationWarning, "serious",
            "Another question nearly always passes or fails with the studied one.",
        ),
        Entry(
            "mass-points", IdentificationWarning, "serious",
            "The running variable takes few values near the cutoff, or heaps at one of them.",
        ),
        Entry(
            "few-comparison-units", IdentificationWarning, "serious",
            "Some units that are treated again have hardly any comparable units that are not.",
        ),
        Entry(
            "extrapolation", IdentificationWarning, "serious",
            "The comparison group does not cover the values of ``conditional_on`` among the units "
            "that are treated again.",
        ),
        Entry(
            "slopes-differ", IdentificationWarning, "serious",
            "Growth depends on ``conditional_on`` differently by cohort, but the cohorts share "
            "one slope.",
        ),
        Entry(
            "later-passes-included", IdentificationWarning, "serious",
            "The estimand after Hsu and Shen cannot remove passes later in the vote's own period.",
        ),
        Entry(
            "window-omits-vote", IdentificationWarning, "serious",
            "A regression's window leaves out event time 0, so the effect there enters the "
            "baseline.",
        ),
        Entry(
            "window-too-short", IdentificationWarning, "serious",
            "A regression takes effects after its window to be zero, but the last effect is "
            "significant.",
        ),
    ),
    "The sample": (
        Entry(
            "dropped-cohort", SampleWarning, "warning",
            "Some cohorts have no estimate at some event times, so the average there describes "
            "the other cohorts.",
        ),
        Entry(
            "dropped-event-time", SampleWarning, "warning",
            "An event time, or a tested term, has no estimate at all.",
        ),
        Entry(
            "dropped-outcome", SampleWarning, "warning",
            "One of the formula's several outcomes could not be estimated, and is left out of the "
            "results and of the adjusted p-values.",
        ),
        Entry(
            "repeated-outcome", DataWarning, "warning",
            "The formula names an outcome more than once. It is fitted once.",
        ),
        Entry(
            "dropped-covariates", SampleWarning, "warning",
            "Constant or collinear covariates were dropped.",
        ),
        Entry(
            "empty-cohorts", SampleWarning, "warning",
            "Most votes in some of the cohorts formed by ``cohorts=`` cannot be used.",
        ),
        Entry(
            "missing-values", SampleWarning, "serious",
            "Missing values remove over a third of the eligible votes.",
        ),
        Entry(
            "missing-weights", SampleWarning, "warning",
            "Rows without a weight were left out of a regression estimator, or votes were left "
            "out because a term such as ``lag(pupils)`` gave them no weight. ``DynamicRD`` "
            "refuses a plain column of weights that has gaps.",
        ),
        Entry(
            "incomplete-votes", SampleWarning, "warning",
            "A regression left out votes that lack the running variable or a covariate, or a "
            "policy effect left out votes whose later outcomes or treatments have a gap.",
        ),
    ),
    "Standard errors and tests": (
        Entry(
            "few-clusters", InferenceWarning, "serious",
            "Clustered standard errors tend to be too small with under 30 clusters, or under 5 on "
            "a side.",
        ),
        Entry(
            "few-votes-per-coefficient", InferenceWarning, "serious",
            "The paper's method or a regression estimator fits many covariates or time effects to "
            "few votes, or a curve is fitted to a tiny comparison group, which makes the standard "
            "errors too small.",
        ),
        Entry(
            "small-cohorts", InferenceWarning, "serious",
            "Some cohorts are too small for their standard errors, or for a test, to be reliable.",
        ),
        Entry(
            "unclustered-copies", InferenceWarning, "serious",
            "Several units seem to share each vote, as schools share a district's, but are not "
            "clustered together.",
        ),
        Entry(
            "exact-fit", InferenceWarning, "serious",
            "The outcome has no residual variation, so a standard error is practically zero.",
        ),
        Entry(
            "dominant-cohort", InferenceWarning, "warning",
            "One cohort supplies most of an estimate's variance, far beyond its weight.",
        ),
        Entry(
            "weak-first-stage", InferenceWarning, "serious",
            "In a fuzzy design, the jump in take-up has a t statistic under 3.",
        ),
        Entry(
            "weak-denominator", InferenceWarning, "serious",
            "A ratio divides by an estimate whose t statistic is under 3.",
        ),
        Entry(
            "rare-repeat-passes", InferenceWarning, "serious",
            "The estimand after Hsu and Shen divides by a share of repeat passes that may be "
            "zero.",
        ),
        Entry(
            "narrow-bandwidth", InferenceWarning, "serious",
            "A bias-aware estimate rests on a few votes, or on two values of the running "
            "variable.",
        ),
    ),
    "Analyses of a fit": (
        Entry(
            "differential-attrition", IdentificationWarning, "serious",
            "More votes drop out of the estimates on one side of the cutoff than on the other.",
        ),
        Entry(
            "different-samples", SampleWarning, "warning",
            "Results that are shown together rest on different votes.",
        ),
        Entry(
            "dropped-group", SampleWarning, "warning",
            "A subgroup could not be fitted.",
        ),
        Entry(
            "missing-term-values", SampleWarning, "warning",
            "A subgroup term, a term that the effect varies with or a treatment intensity is "
            "missing for some votes.",
        ),
        Entry(
            "extrapolated-effect", IdentificationWarning, "serious",
            "An effect was evaluated outside the range of the votes near the cutoff, or with a "
            "term held at a mean that does not occur with the other values. It rests on the "
            "assumed functional form alone.",
        ),
        Entry(
            "untestable-term", SampleWarning, "warning",
            "A term does not vary near the cutoff, so its balance cannot be tested.",
        ),
        Entry(
            "ties-at-cutoff", IdentificationWarning, "serious",
            "Many votes lie exactly at the cutoff, which decides the density test or escapes it.",
        ),
        Entry(
            "no-pretrend", SampleWarning, "warning",
            "The trends before the vote cannot be estimated by cohort, or at all.",
        ),
        Entry(
            "unequal-intensity", IdentificationWarning, "serious",
            "A regression weights the votes differently from the treatment intensity that divides "
            "it.",
        ),
        Entry(
            "failed-draws", SampleWarning, "warning",
            "Some permutations or simulated panels gave no estimate.",
        ),
        Entry(
            "permutation-warnings", InferenceWarning, "warning",
            "Over a tenth of the permutations raised a diagnostic that the fit did not.",
        ),
        Entry(
            "permutation-precision", InferenceWarning, "warning",
            "The permutations' standard errors differ from the fit's, which distorts the "
            "detectable effects. Noise near the cutoff, weights, a strong covariate or lost "
            "outcomes can do this.",
        ),
        Entry(
            "period-shocks", InferenceWarning, "serious",
            "Shocks common to a period are the same in every permutation, and distort its "
            "figures.",
        ),
        Entry(
            "split-clusters", InferenceWarning, "serious",
            "Units belong to several clusters, so the permutations cannot keep clusters together.",
        ),
        Entry(
            "outdated-file", DataWarning, "serious",
            "An earlier release saved this result with a fault that is now corrected.",
        ),
        Entry(
            "legacy", DataWarning, "serious",
            "A warning that version 0.3 or earlier saved. Its severity is the one that version "
            "0.3 gave it.",
        ),
    ),
    "Notes": (
        Entry(
            "placebo-rejects", IdentificationWarning, "note",
            "The placebo test rejects at the 5% level.",
        ),
        Entry(
            "prefer-joint-method", InferenceWarning, "note",
            "The cohorts are small, so the joint method would be more precise.",
        ),
        Entry(
            "persistent-outcome", InferenceWarning, "note",
            "The lagged outcome, as a covariate, would at least halve the standard errors.",
        ),
        Entry(
            "few-effective-votes", InferenceWarning, "note",
            "The chosen bias-aware bandwidth is narrow. That is common, and the intervals usually "
            "still cover.",
        ),
        Entry(
            "permutation-note", InferenceWarning, "note",
            "A few permutations raised a diagnostic that the fit did not.",
        ),
    ),
}
"""The entries, under the headings of the manual's list."""
# fmt: on

CATALOG = {entry.code: entry for entries in SECTIONS.values() for entry in entries}


def diagnose(code: str, message: str, remedy: str, event_times: Iterable[int] = ()) -> Diagnostic:
    """Make the diagnostic of a check, with the severity that the catalog gives its code.

    The message says what was found, with the count, and why it matters. The remedy says what to
    do. Together they should take about 60 words at most.
    """
    taus = tuple(sorted(map(int, event_times)))
    return Diagnostic(code, CATALOG[code].severity, message, remedy, taus)
