"""A scenario for each code of dynrd.diagnostics.data."""

import io
from functools import cache

import numpy as np
import pandas as pd

from dynrd import Ballots, OneStepRD, build_panel, datasets, simulate
from tests import processes
from tests.benchmarks.ballots import KEYS, crowded_ballots, school_panel
from tests.diagnostics.scenario import scenario
from tests.helpers import POOLED, fit

TOWNS = {"unit": "town", "time": "year", "running": "share", "cutoff": 50}
FIRST = {"keep": "first", "order": "month"}
OUTCOMES = pd.DataFrame({"town": "a", "year": [2001, 2002], "price": 0.0})


@cache
def _simulated():
    return simulate(200, 14, seed=1, hold_threshold=0.9, hold_time_sd=0.2).data


def panel():
    return _simulated().copy()


def regress(data, formula=POOLED, **options):
    return OneStepRD.from_formula(formula, data, window=(0, 1), **options).fit()


def adjust(data, term):
    return fit(data, f"price ~ approve + {term} | vote_margin", window=(0, 0))


def ballots(shares, **columns):
    return pd.DataFrame({"town": "a", "year": 2001, "share": shares} | columns)


def without_votes(*years):
    data = panel()
    data.loc[data.year.isin(years), ["vote_margin", "approve"]] = np.nan, 0
    return data


@scenario("replaced-votes")
def a_loss_and_its_successful_second_attempt(remedied):
    votes = ballots([48, 55], month=[4, 11])
    return build_panel(OUTCOMES, votes, **TOWNS, **(FIRST if remedied else {}))


@scenario("uncertain-order")
def months_of_a_school_year(remedied):
    votes = ballots([48, 55], month=["Nov", "May"], year="2001-02")
    outcomes = OUTCOMES.assign(year=["2001-02", "2002-03"])
    return build_panel(outcomes, votes, year_end=6 if remedied else None, **TOWNS, **FIRST)


@scenario("uncertain-order")
def another_kind_of_vote_without_a_date(remedied):
    votes = ballots([48, 55], month=[4, 11], pool=[1, 0])
    return build_panel(OUTCOMES, votes, subset="pool", order="month" if remedied else None, **TOWNS)


@scenario("replaced-votes")
def a_narrow_win_and_a_wider_one_later(remedied):
    votes = ballots([51, 70, 40], year=[2001, 2001, 2002], month=[4, 11, 4])
    return build_panel(
        OUTCOMES, votes, order="month", keep="first" if remedied else "best", **TOWNS
    )


@scenario("mixed-tallies")
def a_pass_without_a_tally_beside_a_loss(remedied):
    votes = ballots([48, np.nan, 60], year=[2001, 2001, 2002], month=4, won=[0, 1, 1])
    subset = votes.share.notna() if remedied else None
    return build_panel(OUTCOMES, votes, treatment="won", subset=subset, **TOWNS, **FIRST)


@scenario("vote-after-outcome")
def one_year_end_for_two_fiscal_years(remedied):
    outcomes = pd.DataFrame({"town": ["a", "b"], "year": ["2001-06-30", "2001-12-31"]})
    votes = ballots([48, 55], town=["a", "b"], year="2001-09-15")
    year_end = "closes" if remedied else 12
    return build_panel(outcomes.assign(closes=[6, 12]), votes, year_end=year_end, **TOWNS)


@scenario("crowded-ballots")
def two_other_questions_without_their_kinds(remedied):
    data = school_panel(*crowded_ballots(0, (2, 0), 0.1, n=400), "kind" if remedied else None)
    return fit(data, "y ~ passed | margin", window=(0, 0), lookback=0, method="joint")


@scenario("uncertain-best-vote")
def thresholds_that_differ_by_question(remedied):
    votes = ballots([60, 56, 40], year=[2001, 2001, 2002], won=[0, 1, 0], needed=[66, 55, 55])
    options = TOWNS | {"cutoff": "needed" if remedied else 50}
    return build_panel(OUTCOMES, votes, treatment="won", **options)


@scenario("ties-assumed-passed")
def a_tie_without_a_rule(remedied):
    return build_panel(
        OUTCOMES, ballots([50, 40], year=[2001, 2002]), passes=">=" if remedied else None, **TOWNS
    )


@scenario("missing-results")
def a_later_vote_without_a_result(remedied):
    votes = ballots([48, np.nan, 60], year=[2001, 2001, 2002], month=[4, 11, 4], won=[0, 1, 1])
    return build_panel(OUTCOMES, votes, treatment="won" if remedied else None, **TOWNS, **FIRST)


@scenario("duplicate-ballots")
def a_pass_that_is_listed_twice(remedied):
    votes = ballots([55, 55, 40], year=[2001, 2001, 2002], amount=10)
    votes = votes.drop_duplicates() if remedied else votes
    return build_panel(OUTCOMES, votes, total="amount", **TOWNS)


@scenario("unmatched-units")
def a_misspelled_town(remedied):
    return build_panel(OUTCOMES, ballots([45, 55], town=["a", "a" if remedied else "z"]), **TOWNS)


@scenario("unmatched-periods")
def votes_with_two_digit_years(remedied):
    votes = ballots([45, 55], year=[2001, 2002] if remedied else [1, 2])
    return build_panel(OUTCOMES, votes, **TOWNS)


@scenario("vote-after-outcome")
def autumn_votes_and_outcomes_in_june(remedied):
    outcomes = OUTCOMES.assign(year=["2001-06-30", "2002-06-30"])
    votes = ballots([55, 40], year=["2001-11-05", "2001-04-02"])
    return build_panel(outcomes, votes, year_end=6 if remedied else None, **TOWNS)


@scenario("unit-is-row-number")
def a_row_number_called_id(remedied):
    data = panel().rename(columns={"district": "who"}).assign(id=lambda rows: rows.index)
    return fit(data, window=(0, 0), lookback=0, unit="who" if remedied else None)


@scenario("reversed-index")
def an_unnamed_index_with_the_period_first(remedied):
    data = panel().drop(columns="cohort").set_index(["year", "district"]).rename_axis([None, None])
    if remedied:
        return regress(data.rename_axis(["period", "unit"]), unit="unit", time="period")
    return regress(data)


@scenario("irregular-periods")
def quarters_coded_with_their_year(remedied):
    data = panel().eval("year = 20011 + 10 * (year // 4) + year % 4")
    return regress(data.assign(year=data["year"].rank(method="dense")) if remedied else data)


@scenario("irregular-periods")
def years_that_start_again_at_zero(remedied):
    data = panel()
    return regress(data.assign(year=data.year + 1992 if remedied else (data.year + 92) % 100))


@scenario("sparse-periods")
def dates_as_excel_serials(remedied):
    data = panel().eval("year = 33000 + 1461 * year // 4")
    if remedied:
        data["year"] = pd.to_datetime(pd.to_numeric(data["year"]), unit="D", origin="1899-12-30")
    return fit(data, window=(0, 0), lookback=0)


@scenario("votes-start-late")
def outcomes_before_the_record_of_votes(remedied):
    return regress(without_votes(1, 2, 3), covered=(4, 14) if remedied else None)


@scenario("votes-end-early")
def outcomes_after_the_record_of_votes(remedied):
    return regress(without_votes(12, 13, 14), covered=(1, 11) if remedied else None)


@scenario("gap-in-votes")
def two_years_without_a_record_of_votes(remedied):
    data = without_votes(9, 10)
    data["known"] = ~data.year.isin([9, 10])
    return regress(data, covered="known" if remedied else None)


@scenario("ambiguous-coverage")
def whole_years_for_a_fiscal_panel(remedied):
    data = panel()
    data["year"] = (data.year + 2000).astype(str) + "-09-01"
    covered = ("2002-09-01", "2009-09-01") if remedied else (2003, 2010)
    return fit(data, window=(0, 0), covered=covered)


@scenario("placeholder-value")
def a_code_for_no_vote(remedied):
    data = panel().assign(voted=lambda rows: rows.vote_margin.notna())
    data.loc[~data.voted & (data.index % 25 == 0), "vote_margin"] = -99
    return regress(data, held="voted" if remedied else None)


@scenario("carried-forward")
def a_margin_that_is_carried_forward(remedied):
    data = panel().assign(voted=lambda rows: rows.vote_margin.notna())
    data["vote_margin"] = data.groupby("district").vote_margin.ffill(limit=1)
    if remedied:
        return regress(data, held="voted")
    return regress(data.assign(approve=data.vote_margin >= 0))


@scenario("treated-without-vote")
def a_treatment_that_stays_on(remedied):
    data = panel()
    data["approve"] = data.approve.where(data.vote_margin.notna()).ffill().fillna(0)
    if remedied:
        data.loc[data.vote_margin.isna(), "approve"] = 0
    return regress(data)


@scenario("thousands-separator")
def points_for_thousands(remedied):
    data = panel()
    data["price"] = [f"{1200 + 400 * price:,.0f}".replace(",", ".") for price in data.price]
    data["vote_margin"] = (1000 * data.vote_margin).apply(np.floor).astype("Int64")
    options = {"thousands": ".", "decimal": ","} if remedied else {}
    return regress(pd.read_csv(io.StringIO(data.to_csv(sep=";", index=False)), sep=";", **options))


@scenario("outcome-only-at-votes")
def outcomes_from_the_list_of_votes(remedied):
    data = panel()
    data["price"] = data.price.where(data.vote_margin.notna())
    return regress(data.fillna({"price": 0}) if remedied else data)


@scenario("missing-weights")
def rows_without_a_weight(remedied):
    data = panel().assign(size=1.0)
    data.loc[data.vote_margin.isna() & (data.index % 5 == 0), "size"] = np.nan
    return regress(data.fillna({"size": 0}) if remedied else data, weights="size")


@scenario("undefined-term")
def the_log_of_a_negative_number(remedied):
    outcome = "np.arcsinh(price + 1)" if remedied else "np.log(price + 1)"
    return regress(panel(), f"{outcome} ~ approve | vote_margin")


@scenario("blank-text")
def a_blank_that_counts_as_an_answer(remedied):
    data = panel().assign(area=lambda rows: np.array(["a", "b", ""])[rows.district % 3])
    return adjust(data, 'I(area == "a")' if remedied else 'area.isin(["a"])')


@scenario("shift-across-units")
def a_shift_in_place_of_a_lag(remedied):
    return adjust(panel(), "lag(price)" if remedied else "price.shift(1)")


@scenario("unusable-contrast")
def a_reference_level_that_does_not_exist(remedied):
    data = panel().eval("region = district % 3")
    return adjust(data, "C(region)" if remedied else "C(region, Treatment('x'))")


@scenario("numbers-as-categories")
def amounts_stored_as_categories(remedied):
    data = panel().eval("size = district % 12 + 0.5").astype({"size": "category"})
    return regress(data, f"price ~ approve + {'C(size)' if remedied else 'size'} | vote_margin")


@scenario("category-as-missing")
def an_answer_that_reads_as_missing(remedied):
    data = panel().assign(last=lambda rows: np.array(["n/a", "yes", "no"])[rows.district % 3])
    return adjust(data, "C(last)" if remedied else "last")


@scenario("formula-division")
def a_ratio_without_i(remedied):
    data = panel().eval("debt = sin(district)").eval("pupils = 2 + cos(district)")
    return adjust(data, "I(debt / pupils)" if remedied else "debt / pupils")


@scenario("hidden-questions")
def a_kind_of_vote_chosen_after_the_join(remedied):
    finances, bonds = datasets.load_simulated_bond_tables()
    bonds = bonds.eval("margin = yes / (yes + no) - 0.5").drop(columns="question")
    keys = {"unit": "district", "time": "year", "running": "margin", "treatment": "passed"}
    kind = bonds.purpose == "athletics" if remedied else None
    data = build_panel(finances, bonds, date="date", year_end=8, keep="first", subset=kind, **keys)
    return regress(data, "debt_service ~ passed | margin", subset=data.purpose == "athletics")


@scenario("cutoff-mismatch")
def thresholds_that_differ_by_district(remedied):
    data = panel().eval("needed = 50 + 16 * (district % 2)")
    data["share"] = data.needed + 100 * data.vote_margin
    return regress(data, "price ~ approve | share", **({"cutoff": "needed"} if remedied else {}))


@scenario("fuzzy-ties")
def ties_that_fail_in_a_fuzzy_design(remedied):
    data = panel()
    data.loc[data.vote_margin.notna() & (data.district % 12 == 0), ["vote_margin", "approve"]] = 0
    data.loc[data.district % 15 == 1, "approve"] = 0
    running = "I(-vote_margin)" if remedied else "vote_margin"
    return fit(data, f"price ~ approve | {running}", fuzzy=True, window=(0, 0))


@scenario("take-up-counted-twice")
def the_take_up_of_a_later_pass(remedied):
    data = panel().eval("passed_later = (vote_margin < 0) & (district % 8 == 0)")
    if not remedied:
        data.loc[data.passed_later, "approve"] = 1
    return fit(data, fuzzy=True, window=(0, 0))


@scenario("post-treatment")
def a_covariate_that_the_vote_affects(remedied):
    data = panel().eval("debt = approve + sin(district) / 10")
    return adjust(data, "lag(debt)" if remedied else "debt")


@scenario("shared-ballots-differ")
def richer_districts_that_ask_two_questions(remedied):
    outcomes, votes = processes.two_kinds(0, 0.005, n=600, level=1.0)
    keys = {"unit": "district", "time": "year", "running": "vote_margin", "treatment": "approve"}
    data = build_panel(outcomes, votes, subset=votes.kind == "operations", **keys, **FIRST)
    formula = "price ~ approve + held_other | vote_margin" if remedied else POOLED
    return fit(data, formula, window=(0, 0), method="joint")


@scenario("respelled-units")
def names_that_gain_a_period(remedied):
    data = panel()
    names = "Town " + data["district"].astype(str)
    renamed = (data["district"] % 10 == 0) & (data["year"] > data["year"].median())
    data["district"] = names if remedied else names.mask(renamed, names + ".")
    return fit(data, window=(0, 0))


@scenario("altered-panel")
def a_built_panel_without_one_of_its_columns(remedied):
    outcomes, votes = crowded_ballots(0, (1, 1), 0.1, n=400)
    options = {"formula": "y ~ passed | margin", "window": (0, 0), "lookback": 1, "method": "joint"}
    if not remedied:
        return fit(school_panel(outcomes, votes).drop(columns="passed_later"), **options)
    listed = Ballots(votes, **KEYS, order="month", kind="kind")
    return fit(outcomes, ballots=listed.select(kind="school"), **options)
