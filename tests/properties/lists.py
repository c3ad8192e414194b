"""What the properties are crossed with. A new feature is tested by being listed here.

Settings are keywords of `from_formula` or `fit`, and reach each model whose signature has them.
`cases.PARTS` are further ones. The columns are those of `panels.draw`.
"""

from dynrd import DynamicRD, OneStepRD, RecursiveRD, StackedRD, compare

MODELS = {
    "cellwise": (DynamicRD, {"method": "cellwise", "lookback": 2}),
    "joint": (DynamicRD, {"method": "joint", "lookback": 2}),
    "one-step": (OneStepRD, {"degree": 1}),
    "recursive": (RecursiveRD, {"degree": 1, "before": 2}),
    "stacked": (StackedRD, {"degree": 1, "clean": 1}),
}

OPTIONS = {
    "re-runs": {"votes": {"keep": "first"}},
    "kinds": {"votes": {"keep": "first", "subset": "school"}},
    "counts by kind, and calendars": {
        "votes": {"keep": "first", "subset": "school", "kind": "purpose", "calendars": True}
    },
    "holes": {"holes": 0.03},
    "covariates": {"covariates": "income + C(region)"},
    "lagged outcome": {"covariates": "lag(price)"},
    "cohort term": {"cohort": "era"},
    "below thresholds": {"running": "I(threshold - margin)", "cutoff": "threshold"},
    "filled margins": {"running": "np.nan_to_num(margin)", "held": "held"},
    "later passes": {"passed_later": "again"},
    "other passes": {"passed_other": "beside"},
    "weights": {"weights": "pupils"},
    "lagged weights": {"weights": "lag(pupils)"},
    "subset": {"subset": "wanted"},
    "covered": {"covered": (2002, 2009)},
    "covered rows": {"covered": "known"},
    "no placebos": {"window": (0, 2)},
    "fuzzy": {"treatment": "I(abs(approve - defies))", "fuzzy": True},
    "mismatches": {"treatment": "I(abs(approve - slip))", "mismatch": "drop"},
    "itt": {"estimand": "itt"},
    "hsu-shen": {"estimand": "hsu-shen"},
    "conditions": {"conditional_on": "income"},
    "cohorts": {"cohorts": 2},
    "recommended": {"defaults": "recommended"},
    "automatic cohorts": {"cohorts": "auto"},
    "equal cohorts": {"cohorts": 2, "aggregate": "equal"},
    "all histories": {"histories": "all", "lookback": 1},
    "no lookback": {"lookback": 0},
    "balanced": {"balanced": True},
    "time effects": {"time_effects": True},
    "donut": {"donut": 0.02},
    "absent": {"absent": "untreated"},
    "two widths": {"bandwidth": "msetwo"},
    "given widths": {"bandwidth": (0.6, 0.7), "bias_bandwidth": 0.8},
    "quadratic": {"p": 2, "q": 3, "bandwidth": 0.8},
    "uniform": {"kernel": "uniform"},
    "HC3": {"cov_type": "HC3"},
    "by unit": {"cov_type": "cluster"},
    "by county": {"cov_type": "cluster", "cov_kwds": {"groups": "county"}},
    "counties alone": {"cov_kwds": {"groups": "county"}},
    "guards": {"min_obs": 8, "min_clean_share": 0.2},
    "t": {"use_t": True},
    "cubic": {"degree": 3},
}

# Pairs of models or options that are refused, with some words of the reason.
CONFLICTS = {
    ("cellwise", "kinds"): 'needs fit(method="joint")',
    ("cellwise", "counts by kind, and calendars"): 'needs fit(method="joint")',
    ("cellwise", "other passes"): 'needs fit(method="joint")',
    ("cellwise", "conditions"): 'needs fit(method="joint")',
    ("cellwise", "fuzzy"): 'needs fit(method="joint")',
    ("cellwise", "counties alone"): "has no use for the key",
    ("joint", "counties alone"): "has no use for the key",
    **{(model, "HC3"): "takes only cov_type" for model in ("one-step", "recursive", "stacked")},
    ("hsu-shen", "kinds"): "no failed votes to stand in",
    ("hsu-shen", "counts by kind, and calendars"): "no failed votes to stand in",
    ("hsu-shen", "other passes"): "no failed votes to stand in",
    ("hsu-shen", "covariates"): "takes no covariates",
    ("hsu-shen", "lagged outcome"): "takes no covariates",
    ("hsu-shen", "fuzzy"): "as chance",
    ("itt", "conditions"): "makes no assumption",
    ("cohort term", "cohorts"): "Keep one of them",
    ("cohort term", "automatic cohorts"): "Keep one of them",
    ("cohort term", "equal cohorts"): "Keep one of them",
}

# Settings that say nothing new, and the settings or models beside which they would.
NEUTRAL = {
    "equal weights": ({"weights": "seven"}, []),
    "equal weights as a term": ({"weights": "I(0 * income + 3)"}, []),
    "no later pass": ({"passed_later": "zero"}, ["votes"]),
    "no other pass": ({"passed_other": "zero"}, ["votes"]),
    "every vote": ({"subset": "one"}, []),
    "the votes that were held": ({"held": "held"}, []),
    "a column of one cutoff": ({"cutoff": "zero"}, []),
    "the usual keys": ({"unit": None, "time": None, "step": 1}, []),
    "the whole panel": ({"covered": (2001, 2010)}, ["absent"]),
    "every row": ({"covered": "one"}, ["absent"]),
    # Without covered=, it would also admit the votes of the first `lookback` periods.
    "no absent row": ({"absent": "untreated", "covered": (2001, 2010)}, ["holes"]),
    "an empty donut": ({"donut": 1e-12}, []),
    "no mismatch": ({"mismatch": "drop"}, ["fuzzy"]),
    "one cohort": ({"cohorts": 1}, ["cohort", "defaults"]),
    "full compliance": ({"fuzzy": True}, ["cellwise", "mismatch", "estimand"]),
}

# Each takes the results and their case. Its name starts with the member that it calls.
ANALYSES = {
    "summary_frame": lambda res, case: res.summary_frame(),
    "cov_params": lambda res, case: res.cov_params(),
    "conf_int": lambda res, case: res.conf_int(),
    "average": lambda res, case: res.average(),
    "cells": lambda res, case: res.cells,
    "cohort_averages": lambda res, case: res.cohort_averages,
    "anderson_rubin": lambda res, case: res.anderson_rubin(),
    "test_placebo": lambda res, case: res.test_placebo(),
    "test_cohorts": lambda res, case: res.test_cohorts(),
    "test_common_trends": lambda res, case: res.test_common_trends(),
    "test_density": lambda res, case: res.test_density(eligible=True),
    "trend_bounds": lambda res, case: res.trend_bounds([0, 0.1]),
    "first_stage": lambda res, case: res.first_stage(),
    "balance": lambda res, case: res.balance("wealth"),
    "describe": lambda res, case: res.describe("wealth").summary_frame().drop("all", level=1),
    "by": lambda res, case: res.by("urban"),
    "heterogeneity": lambda res, case: res.heterogeneity("wealth"),
    "heterogeneity, at": lambda res, case: res.heterogeneity("urban").at({"urban": 1}),
    "per": lambda res, case: res.per("amount"),
    "per, of a fit": lambda res, case: res.per(case.of_spending, [0]).anderson_rubin(),
    "minus": lambda res, case: res.minus(case.of_spending),
    "minus, by compare": lambda res, case: compare({1: res, 2: case.of_spending}).test(),
    "sensitivity": lambda res, case: res.sensitivity(bandwidth_multiples=[0.5], cohorts=[3]),
    "sensitivity, own rows": lambda res, case: res.sensitivity(specifications={"t": {"use_t": 1}}),
    "refit": lambda res, case: res.refit(use_t=True),
    "plot_rd": lambda res, case: res.plot_rd(1),
    "calibrate": lambda res, case: res.calibrate(1, progress=False).draws,
    "fit_bias_aware": lambda res, case: res.model.fit_bias_aware(2),
    "fit_policy_effect": lambda res, case: res.model.fit_policy_effect(0.8),
}

# Every case runs these once. By default, it repeats only one of them for each property.
COSTLY = ["by", "calibrate", "fit_bias_aware", "plot_rd", "sensitivity", "test_density"]
COSTLY += ["fit_policy_effect", "refit", "sensitivity, own rows"]

# The analyses that read more than the fit does, and why.
READS_MORE = {
    "calibrate": "It permutes whole outcome series.",
    "fit_policy_effect": "It pools the votes of every history, and sums all their later outcomes.",
}

# The codes that an analysis shows in its tables, or under a code of its own.
SAID_OTHERWISE = {
    "sensitivity": ["dropped-event-time", "dropped-cohort"],
    "sensitivity, own rows": ["dropped-event-time", "dropped-cohort"],
    "calibrate": ["dropped-event-time"],
}

# The reasons for which an analysis may be refused. Any other refusal is a failure.
REFUSALS = {
    "cohort_averages": ['needs a fit with histories="all"'],
    "by": ["No group can be fitted"],  # Another property checks that no subset can be, either.
    "anderson_rubin": ["is for a ratio"],
    "per, of a fit": ["weak ratios themselves"],
    "test_placebo": ["before the vote"],
    "test_cohorts": ["two cohorts"],
    "test_common_trends": ["needs two untreated periods", "too few votes"],
    "trend_bounds": ["is for the direct effect"],
    "heterogeneity": ["heterogeneity cannot use this fit"],
    "heterogeneity, at": ["heterogeneity cannot use this fit"],
    "fit_bias_aware": ["smoothness"],
    "fit_policy_effect": ["fit_policy_effect"],
    "sensitivity": ["the built-in rows"],
    "plot_rd": ["is not one of the horizons"],
}

# Public options and members that are in no list, and why.
EXEMPT = {
    "report": "It only calls the listed analyses, and test_report.py runs it on every case.",
    "plot_panel": "It draws the data and estimates nothing. Every case's report includes it.",
    "ballots": "Every case is also fitted from two tables, as a property of its own.",
    "eval_env": "It only says where names are looked up.",
    **dict.fromkeys(["save", "load", "remove_data"], "Saving is a property of its own."),
    **dict.fromkeys(
        ["params", "bse", "nobs", "sample", "scores", "summary", "cov_type", "use_t"],
        "The properties read these of every fit.",
    ),
    "diagnostics": "The properties compare them with the warnings of every fit and analysis.",
    **dict.fromkeys(
        ["tvalues", "pvalues", "normalized_cov_params", "t_test", "f_test", "wald_test"],
        "They are functions of params and cov_params.",
    ),
    **dict.fromkeys(
        ["plot", "plot_cohorts", "plot_density"],
        "They draw summary_frame, cells and the votes of test_density.",
    ),
    **dict.fromkeys(
        ["llf", "predict", "t_test_pairwise", "wald_test_terms", "initialize", "scale", "df_resid"],
        "They come with statsmodels' base class, and analyze nothing.",
    ),
}
