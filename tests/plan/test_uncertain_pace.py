"""A plan leads with an answer that allows for other rates, and for a pace that changes."""

import pandas as pd
import pytest

import trialpace
from tests.plan.plans import PLAN_FILE, SITES, day, keys
from tests.support.text import unwrapped


@pytest.fixture(scope="module")
def plan():
    return trialpace.plan(keys())


def days(dates):
    return [(date - day(0)).days for date in dates]


def test_the_report_leads_with_it_and_the_published_figures_keep_their_keys(plan):
    assert (plan.probability_on_time, plan.sites_needed) == (pytest.approx(0.8, abs=0.005), 85)
    lead, published = unwrapped(plan).split("If the planned rates hold")
    assert f"It takes {plan.uncertain_pace.sites_needed} sites" in lead
    assert "80% (Deadline" not in lead
    assert "Chance on time: 80%" in published


def test_a_rate_three_times_off_is_at_the_edge_of_its_range():
    """So many equal sites leave nothing to chance, and the pace has only days to wander."""
    sites = {**SITES, "count": 1000, "rate_per_day": 1, "rate_cv": 0, "opening_days": 0}
    completion = trialpace.plan(keys(sites, target=30_000)).uncertain_pace.completion
    early, likely, late = days(completion[level] for level in ("0.05", "0.5", "0.95"))
    assert likely == pytest.approx(30, rel=0.12)
    assert 30 / 5 < early <= 30 / 3
    assert 30 * 3 <= late < 30 * 5


def test_the_sites_needed_give_the_chance_asked_for(plan):
    enough = trialpace.plan(keys({**SITES, "count": plan.uncertain_pace.sites_needed}))
    assert enough.uncertain_pace.probability_on_time == pytest.approx(0.9, abs=0.01)


def test_it_agrees_with_the_studys_first_forecast(plan, tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN_FILE)
    nobody = pd.DataFrame(columns=["subject_id", "site_id", "enrolled_on"])
    first = trialpace.forecast(nobody, as_of=day(0), plan=tmp_path / "plan.toml")
    planned = days(plan.uncertain_pace.completion[level] for level in ("0.1", "0.5", "0.9"))
    assert planned == pytest.approx(days(first.completion_quantiles([0.1, 0.5, 0.9])), rel=0.12)
