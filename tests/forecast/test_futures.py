"""Every answer is read from one set of futures, which statisticians can have."""

import numpy as np
import pandas as pd
import pytest

import trialpace
from tests.life.worlds import AS_OF, ahead, days_ahead, enrollments, projected, site_list
from tests.plan.plans import SITES, day, keys
from trialpace.records.errors import InputError

ROWS = pd.concat([enrollments(1, 0.04, cohort="A"), enrollments(2, 0.02, cohort="B")])
A, B = ((ROWS["cohort"] == name).sum() for name in "AB")
SPANISH = (ROWS["country"] == "ESP").sum()
DAYS = [ahead(days) for days in (0, 3, 40, 41, 90, 250, 251, 300, 1000, 3653)]
SITE_CAPS = ROWS["site_id"].value_counts()[site_list()["site_id"]].to_numpy() + np.resize([2, 30, 30], 20)
COHORTS = {"cohorts": {"A": {"target": A + 150, "cap": A + 150}, "B": {"target": B + 100, "cap": B + 120}}}
STUDIES = {
    "plain": {},
    "sites to come": {"planned_sites": 30, "sites": None},
    "a hold": {"pauses": [{"start": ahead(10), "countries": ["ESP"]}]},
    "a country's cap": {"country_caps": {"ESP": SPANISH + 100}},
    "sites' caps": {"sites": site_list(cap=SITE_CAPS)},
    "cohorts": {**COHORTS, "export": {"cohort": "cohort"}},
}


def forecast(**more):
    more = {"as_of": AS_OF, "sites": site_list(), "deadline": ahead(250), **more}
    return trialpace.forecast(ROWS, len(ROWS) + 250, **more)


def totals(result, days=DAYS):
    return result.futures(days).groupby(["draw", "day"])["enrolled"].sum().unstack().to_numpy()


@pytest.fixture(scope="module", params=STUDIES)
def result(request):
    return forecast(**STUDIES[request.param])


def test_the_countries_add_up_to_the_totals_that_are_reported(result):
    levels, drawn = [0.05, 0.5, 0.95], totals(result)
    assert list(result.futures(DAYS[:1])) == ["draw", "day", "country", "enrolled"]
    expected = np.quantile(drawn, levels, axis=0, method="inverted_cdf").T.tolist()
    assert [result.count_quantiles(one, levels) for one in DAYS] == expected
    assert result.futures(DAYS).groupby(["draw", "country"])["enrolled"].diff().min() >= 0


def test_a_draw_is_the_same_whichever_days_are_asked_for(result):
    alone, among = result.futures([ahead(40)]), result.futures(DAYS)
    assert alone["enrolled"].tolist() == among["enrolled"][among["day"] == pd.Timestamp(ahead(40))].tolist()


def test_the_chance_on_time_is_a_share_of_the_draws():
    result = forecast()
    assert projected(result)["probability_on_time"] == np.mean(
        totals(result, [ahead(250)]) >= len(ROWS) + 250
    )


@pytest.mark.parametrize("name", [name for name in STUDIES if name != "sites to come"])
def test_a_countrys_next_days_are_those_of_its_sites(name):
    result = forecast(**STUDIES[name])
    report, drawn = projected(result), result.futures([ahead(90)]).groupby("country")["enrolled"]
    for country in report["countries"]:
        further = drawn.get_group(country["country"]) - country["enrolled"]
        sites = [
            site["expected_further"] for site in report["sites"] if site["country"] == country["country"]
        ]
        assert sum(sites) == pytest.approx(further.mean(), abs=0.01)
        assert country["further"]["median"] == further.quantile(0.5, interpolation="lower")


def test_a_new_site_is_later_in_no_draw(result):
    more = totals(result.what_if(add_sites=[{"count": 1, "country": "ESP"}])) - totals(result)
    assert more.min() >= 0
    assert more.any()


def test_a_faster_pace_is_behind_at_the_end_of_no_step(result):
    ends = [ahead(days) for days in result._prediction.further.knots]
    more = totals(result.what_if(pace=1.01), ends) - totals(result, ends)
    assert more.min() >= 0
    assert more.any()


def test_one_more_new_site_is_later_in_no_draw(result):
    five, six = (totals(result.what_if(add_sites=[{"count": count}])) for count in (5, 6))
    assert np.all(six >= five)


def test_a_closed_site_is_earlier_in_no_draw(result):
    assert np.all(totals(result.what_if(close_sites={"S1": ahead(20)})) <= totals(result))


def test_all_kinds_of_cap_hold_together_in_every_draw():
    result = forecast(**STUDIES["cohorts"] | STUDIES["a country's cap"] | STUDIES["sites' caps"])
    last = result.what_if(add_sites=[{"count": 9, "country": "ESP"}]).futures([ahead(3653)])
    assert last["enrolled"][last["country"] == "ESP"].max() == SPANISH + 100
    assert last.groupby("draw")["enrolled"].sum().max() == len(ROWS) + 270
    _, sites = result._prediction.enrollment.by_country_and_site(3653)
    assert [sites[f"S{at}"].max() for at in range(0, 20, 3)] == [2] * 7


def test_cohorts_of_different_countries_can_each_fill_their_countrys_cap():
    rows = ROWS[(ROWS["cohort"] == "A") == (ROWS["country"] == "ESP")]
    spanish, german = ((rows["cohort"] == name).sum() for name in "AB")
    result = trialpace.forecast(
        rows, len(rows) + 60, AS_OF, sites=site_list(), model="constant", export={"cohort": "cohort"},
        cohorts={"A": {"target": spanish + 40}, "B": {"target": german + 20}},
        country_caps={"ESP": spanish + 45, "DEU": german + 25},
    )  # fmt: skip
    rng = np.random.default_rng(0)
    days = np.maximum(
        *(rng.gamma(n, size=9999) / rng.gamma(k, 1 / 400, 9999) for n, k in ((40, spanish), (20, german)))
    )
    assert days_ahead(result.completion_quantiles([0.5])) == pytest.approx(np.median(days), rel=0.05)


def room_for(rows, subjects):
    return site_list(cap=rows["site_id"].value_counts()[site_list()["site_id"]].to_numpy() + subjects)


@pytest.mark.parametrize(
    ("rows", "room", "needs", "beyond"),
    [
        (ROWS[(ROWS["cohort"] == "A") == (ROWS["country"] == "ESP")], 10, {"A": 70, "B": 70}, 0),
        (ROWS, 1, {"A": 13, "B": 7}, 0),
        (ROWS, 5, {"A": 10, "B": 0}, 40),
        (ROWS, 5, {"A": 0}, 40),
    ],
    ids=["at different sites", "no room to spare", "a total beyond the cohorts'", "subjects in no cohort"],
)
def test_cohorts_reach_the_targets_for_which_the_sites_caps_have_room(rows, room, needs, beyond):
    cohorts = {name: {"target": (rows["cohort"] == name).sum() + need} for name, need in needs.items()}
    cohorts["A"]["cap"] = cohorts["A"]["target"]
    result = trialpace.forecast(
        rows, len(rows) + sum(needs.values()) + beyond, AS_OF, sites=room_for(rows, room), model="constant",
        export={"cohort": "cohort"}, cohorts=cohorts,
    )  # fmt: skip
    assert result.completion_quantiles([0.9])[0] is not None
    assert totals(result).max() <= len(rows) + 20 * room


def test_a_full_site_was_open_to_each_cohort_until_its_last_subject_of_any():
    cohorts = forecast(**STUDIES["cohorts"], sites=room_for(ROWS, 0))._analysis.cohorts
    last = ROWS.groupby("site_id")["enrolled_on"].max()
    for cohort in cohorts:
        assert [cohort.study.date(closes - 1) for closes in cohort.study.closes] == last.tolist()


def test_a_cap_on_a_country_that_the_study_lacks_holds_once_a_what_if_adds_it():
    result = forecast(country_caps={"POL": 5})
    assert set(result.futures(DAYS)["country"]) == {"DEU", "ESP"}
    added = result.what_if(add_sites=[{"count": 9, "country": "Poland"}]).futures(DAYS)
    assert added["enrolled"][added["country"] == "POL"].max() == 5


def test_a_pause_holds_for_a_site_that_is_yet_to_open():
    late = pd.DataFrame({"site_id": ["S20"], "country": "POL", "planned_on": ahead(10)})
    result = forecast(sites=pd.concat([site_list(), late]))
    paused = result.what_if(pauses=[{"start": ahead(1), "end": ahead(300), "sites": ["S20"]}])
    usual, none = (
        one.futures([ahead(250)]).query("country == 'POL'")["enrolled"] for one in (result, paused)
    )
    assert usual.any()
    assert not none.any()


def test_supply_is_forecast_until_the_last_cohort_is_full():
    cohorts = {"A": {"target": A - 50}, "B": {"target": B + 45}}
    result = trialpace.forecast(
        ROWS, len(ROWS) - 5, AS_OF, export={"cohort": "cohort"}, cohorts=cohorts, supply={"arms": 2}
    )
    assert result._analysis.supply.depots[0].demand.low > 0


@pytest.mark.parametrize("name", STUDIES)
def test_the_likely_finish_moves_by_under_three_percent_between_seeds(name):
    days = [days_ahead(forecast(**STUDIES[name], seed=seed).completion_quantiles([0.5])) for seed in range(3)]
    assert np.ptp(days) < 0.03 * np.mean(days)


def test_a_plans_futures_are_those_of_its_leading_answer():
    plan = trialpace.plan(keys(SITES, {**SITES, "country": "FRA", "count": 5}))
    assert set(plan.futures([day(200)])["country"]) == {"DEU", "FRA"}
    assert np.mean(totals(plan, [day(200)]) >= 400) == plan.uncertain_pace.probability_on_time


@pytest.mark.parametrize("days", [[], [ahead(-1)], [ahead(4000)], 90])
def test_days_out_of_sight_are_refused(days):
    with pytest.raises(InputError, match="days"):
        forecast().futures(days)


def test_too_many_sites_are_refused_before_any_fit():
    with pytest.raises(InputError, match=r"20,000 sites.*at most 5,000"):
        forecast(sites=site_list(20_000))
    with pytest.raises(InputError, match="50 cohorts takes at most 1,000"):
        forecast(planned_sites=1001, cohorts={f"C{at}": {"target": 9} for at in range(50)})
    with pytest.raises(InputError, match="at most 5,000"):
        forecast().what_if(add_sites=[{"count": 5000}])
