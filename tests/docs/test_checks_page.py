"""The page on diagnostics lists the checks that the code runs, and on which routes."""

from pathlib import Path

import numpy as np
import pytest

import fire_is
from fire_is._cubature.integral_checks import INTEGRAL_CHECKS
from fire_is._integrate.coverage import INTEGRATE_CHECKS
from fire_is._lfo.forecasts import LFO_CHECKS
from fire_is._loo.fold_checks import LOO_CHECKS
from fire_is._ratio.ratio_checks import RATIO_CHECKS
from fire_is._trust.checks import CHECKS, EVIDENCE_CHECKS
from fire_is._trust.own_terms import ESTIMATE_CHECKS

PAGE = (Path(__file__).parents[2] / "docs" / "diagnostics.md").read_text("utf-8")
ROW_OF_FIELD = {
    "ess_autocorrelated": "Effective sample sizes",
    "pareto_k": "Pareto k",
    "residual": "Held-out residual",
    "mass_beyond_reach": "Mass beyond reach",
}


def table_under(heading):
    """The cells of the first table after a heading, with its row of titles first."""
    text = PAGE[PAGE.index(f"### {heading}") :]
    titles, _, *rows = text[text.index("\n|") + 1 :].split("\n\n")[0].splitlines()
    return [
        [cell.strip(" `") for cell in row.split("|")[1:-1]] for row in (titles, *rows)
    ]


@pytest.mark.parametrize(
    ("heading", "checks"),
    [
        ("`correct`", (*CHECKS, *EVIDENCE_CHECKS)),
        ("One estimate", ESTIMATE_CHECKS),
        ("`loo`", LOO_CHECKS),
        ("`lfo`", LFO_CHECKS),
        ("Integrals and events", INTEGRAL_CHECKS),
        ("`integrate` of readings", INTEGRATE_CHECKS),
        ("`FIRE`", RATIO_CHECKS),
    ],
)
def test_every_check_is_listed_in_order(heading, checks):
    listed = [row[0].lower() for row in table_under(heading)[1:]]
    assert listed == [check.name.lower() for check in checks]


def log_q(x):
    return -0.5 * np.sum(x**2, axis=-1)


def result_by(route):
    x = np.random.default_rng(0).normal(0, 1.3, (2000, 14 if route[0] == "h" else 2))
    verb, target, options = {
        "probes": (fire_is.reweight, log_q, {}),
        "values": (fire_is.reweight, log_q(x), {}),
        "known": (fire_is.reweight, log_q, {"log_proposal": log_q(x / 1.3)}),
        "proposal": (fire_is.correct, log_q, {}),
        "surrogate": (fire_is.correct, log_q, {"max_evaluations": 100}),
        "hamiltonian": (fire_is.correct, log_q, {"gradient": np.negative}),
    }[route]
    return verb(x, target, rng=0, **options)


@pytest.mark.parametrize("route", table_under("What each route measures")[0][1:])
def test_a_route_makes_the_measures_that_the_page_says(route):
    titles, *rows = table_under("What each route measures")
    says = {row[0]: row[titles.index(route)] for row in rows}
    found = result_by(route).diagnostics
    assert found.route == route
    for field, row in ROW_OF_FIELD.items():
        assert np.isnan(getattr(found, field)) == (says[row] == "No"), row
