"""Checkpoints, against simulations that share no code with the product, and against counting by hand."""

import datetime as dt

import numpy as np
import pytest

import trialpace
from tests.life.worlds import AS_OF, DAYS, ahead, day, enrollments, site_list
from tests.plan import plans
from trialpace.records.errors import InputError
from trialpace.records.export import AsOf, ExportSettings, Snapshot
from trialpace.records.inputs import ReportInputs
from trialpace.records.report import StudyReport
from trialpace.records.settings.study import StudySettings
from trialpace.reports import study_mail
from trialpace.reports.sections.checkpoints import checkpoints_section
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.ingest import read_frame, read_sites
from trialpace.tasks.plan.forecast import plan_checkpoints, plan_futures
from trialpace.tasks.plan.groups import plan_groups

MONTH = 365.25 / 12
RUNS = 40_000
ROWS = enrollments(1, 0.05)
N, SITES = len(ROWS), site_list()


def limits(**measures):
    return {name: {"go": go, "stop": stop} for name, (go, stop) in measures.items()}


def chances(measures, values, on_time):
    """Gives the chances of go, amend and stop, and of being on time after a go and after a stop."""
    go = np.all([values[name] >= one["go"] for name, one in measures.items()], axis=0)
    stop = np.any([values[name] < one["stop"] for name, one in measures.items()], axis=0)
    return [go.mean(), (~go & ~stop).mean(), stop.mean(), on_time[go].mean(), on_time[stop].mean()]


def reported(one):
    return [one[key] for key in ("go", "amend", "stop", "on_time_if_go", "on_time_if_stop")]


def judged(*checkpoints, rows=ROWS, target=N + 400, as_of=AS_OF, sites=SITES, **more):
    """Gives the checkpoints alone, since the rest of a report takes several more fits."""
    settings = StudySettings(target=target, model="constant", checkpoints=checkpoints, **more)
    snapshot = Snapshot(read_frame(rows, ExportSettings()), AsOf(day=as_of, source="given"))
    listed = None if sites is None else read_sites(sites, None)
    return Analysis(ReportInputs("aurora", snapshot, listed, settings)).checkpoints


def test_a_plans_chances_are_those_of_simulated_trials():
    measures = limits(subjects=(45, 30), sites_open=(7, 5), per_site_month=(2.4, 1.8))
    sites = {"count": 14, "rate_per_day": 0.09, "rate_cv": 0.7, "opening_days": [0, 300]}
    gate = {"by": plans.day(160), **measures}
    plan = plans.parsed(sites, target=300, deadline=plans.day(400), checkpoints=[gate])
    (found,) = plan_checkpoints(plan, plan_futures(plan, plan_groups(plan)).known_rates())

    rng = np.random.default_rng(0)
    opens, rates = rng.uniform(0, 300, (RUNS, 14)), rng.gamma(0.7**-2, 0.09 * 0.7**2, (RUNS, 14))
    early, late = (160 - opens).clip(0), 400 - opens
    subjects = rng.poisson((rates * early).sum(axis=1))
    finish = subjects + rng.poisson((rates * (late - early)).sum(axis=1))
    values = {
        "subjects": subjects,
        "sites_open": (opens < 160).sum(axis=1),
        "per_site_month": subjects * MONTH / early.sum(axis=1).clip(1e-9),
    }
    expected = chances(measures, values, finish >= 300)
    assert min(expected[:3]) > 0.2
    assert reported(found.model_dump()) == pytest.approx(expected, abs=0.04)
    assert found.stop_if_on_time == pytest.approx(
        expected[2] * expected[4] / np.mean(finish >= 300), abs=0.04
    )
    # Were sites and subjects drawn apart, these two would stop clearly more trials.
    few_subjects, few_sites = subjects < 45, values["sites_open"] < 8
    gate = {"by": plans.day(160), **limits(subjects=(45, 45), sites_open=(8, 8))}
    plan = plans.parsed(sites, target=300, checkpoints=[gate])
    (found,) = plan_checkpoints(plan, plan_futures(plan, plan_groups(plan)).known_rates())
    assert found.stop == pytest.approx(np.mean(few_subjects | few_sites), abs=0.03)
    assert found.stop < 1 - (1 - few_subjects.mean()) * (1 - few_sites.mean()) - 0.06


def test_a_running_studys_chances_are_those_of_simulated_futures():
    """The sites are all alike, so their one rate is Gamma(subjects, days of exposure)."""
    past = 20 * DAYS
    measures = limits(
        subjects=(N + 200, N + 185),
        sites_open=(34, 32),
        per_site_month=(N / past * MONTH * 0.99, N / past * MONTH * 0.96),
    )
    coming = [{"count": 30, "opens_from": ahead(1), "opens_until": ahead(301)}]
    (found,) = judged(
        {"by": ahead(150), **measures}, target=N + 560, deadline=ahead(320), coming_sites=coming
    )

    rng = np.random.default_rng(0)
    rate, opens = rng.gamma(N, 1 / past, RUNS), rng.uniform(0, 300, (RUNS, 30))
    early, late = (20 * days + (days - opens).clip(0).sum(axis=1) for days in (150, 320))
    more = rng.poisson(rate * early)
    values = {
        "subjects": N + more,
        "sites_open": 20 + (opens < 150).sum(axis=1),
        "per_site_month": (N + more) * MONTH / (past + early),
    }
    expected = chances(measures, values, more + rng.poisson(rate * (late - early)) >= 560)
    assert min(expected[:3]) > 0.2
    assert reported(found.model_dump()) == pytest.approx(expected, abs=0.05)
    for_rate = measures["per_site_month"]["go"] * np.median(past + early) / MONTH - N
    assert (found.needed.subjects, found.needed.sites) == (pytest.approx(max(200, for_rate), abs=1.5), 14)
    assert found.needed.per_month == pytest.approx(found.needed.subjects * MONTH / 150, abs=0.01)


def test_after_its_day_a_checkpoint_has_its_result():
    """Site 0 closes after day 49, and site 20 opens on day 90."""
    sites = site_list(21, closed_on=[day(49), *[None] * 20]).assign(activated_on=[*[day(0)] * 20, day(90)])
    rows = ROWS[(ROWS["site_id"] != "S0") | (ROWS["enrolled_on"] <= day(49))]
    count = int((rows["enrolled_on"] <= day(99)).sum())
    rate = count * MONTH / (19 * 100 + 50 + 10)
    rules = [
        ("go", limits(subjects=(count, count), sites_open=(20, 20), per_site_month=(rate, rate))),
        ("amend", limits(subjects=(count + 1, count), sites_open=(20, 20))),
        ("stop", limits(subjects=(count, count), sites_open=(21, 21))),
        ("stop", limits(subjects=(count, 1), per_site_month=(2 * rate, rate + 1e-6))),
        ("amend", {"subjects": {"go": count + 50}}),
    ]
    found = judged(*({"by": day(99), **rule} for _, rule in rules), rows=rows, sites=sites)
    assert [one.result for one in found] == [result for result, _ in rules]
    assert [own.value for own in found[0].measures.values()] == pytest.approx([count, 20, rate])
    assert (found[2].go, found[2].amend, found[2].stop, found[2].is_provisional) == (0, 0, 1, False)


def test_a_result_that_late_entries_may_change_is_provisional():
    near, far = ({"by": AS_OF, "subjects": {"go": N + short}} for short in (2, 200))
    assert [one.is_provisional for one in judged(near, far, entry_delay_days=14)] == [True, False]


def test_a_trial_that_reaches_its_target_first_gets_a_go():
    gate = {"by": ahead(300), **limits(subjects=(N - 10, 5), sites_open=(50, 40))}
    (soon,), (done,) = judged(gate, target=N + 20), judged(gate, target=N - 10)
    assert (soon.go, soon.result, soon.measures["subjects"].quantiles["0.9"]) == (1, None, N + 20)
    assert (done.go, done.result) == (1, "go")


def test_what_cannot_be_known_has_no_chance():
    gate = {"by": ahead(100), **limits(subjects=(N + 20, N + 10), sites_open=(5, 2))}
    (sure,) = judged(gate, deadline=ahead(400))
    assert (sure.go, sure.on_time_if_stop) == (1, None)
    assert 0.2 < sure.on_time_if_go < 0.8
    (nameless,) = judged(gate, rows=ROWS[["subject_id", "enrolled_on"]], sites=None)
    (young,) = judged(gate, rows=ROWS[:2], as_of=day(3))
    (remote,) = judged({**gate, "by": ahead(5000)})
    assert [nameless.go, young.go, remote.go] == [None] * 3
    assert ["names no sites" in nameless.problem, "few data" in young.problem] == [True, True]
    assert young.needed.subjects == N + 18


@pytest.mark.parametrize(
    ("gate", "message"),
    [
        ({"subjects": {"go": 72, "stop": 120}}, r'"checkpoints\[1\].subjects": stop \(120\) is above go'),
        ({}, "has no threshold"),
        ({"subjects": {"go": 0.8, "stop": 0.5}}, "counts, not shares"),
        ({"sites_open": {"stop": 5}}, r'sites_open.go" is missing'),
        ({"per_site_month": {"go": -1}}, "must be greater than 0"),
        ({"subjects": {"go": 5000}}, "above the target"),
        ({"sites": {"go": 5}}, 'you mean "sites_open"'),
    ],
)
def test_senseless_thresholds_are_refused(gate, message):
    gates = [{"by": plans.day(100), **gate}]
    with pytest.raises(InputError, match=message):
        trialpace.forecast(ROWS, N + 400, AS_OF, checkpoints=gates)
    with pytest.raises(InputError, match=message):
        trialpace.plan(plans.keys(), checkpoints=gates)


def test_a_plan_tells_whether_its_thresholds_part_feasible_trials_from_hopeless_ones():
    gates = [
        {"name": name, "by": plans.day(60), **limits(subjects=counts)}
        for name, counts in {"Harsh": (150, 120), "Lenient": (5, 2)}.items()
    ]
    result = trialpace.plan(plans.keys(), checkpoints=gates)
    drawn = result.futures([plans.day(days) for days in (60, 200, 300)])
    early, on_time, late = drawn.pivot(index="draw", columns="day", values="enrolled").to_numpy().T
    harsh, lenient = result.to_dict()["checkpoints"]
    assert harsh["stop_if_on_time"] == pytest.approx(np.mean(early[on_time >= 400] < 120), abs=1e-4)
    assert lenient["go_if_hopeless"] == pytest.approx(np.mean(early[late < 400] >= 5), abs=1e-4)
    first, second = " ".join(str(result).split()).split("Lenient, ")
    assert ("stops many sound trials" in first, "passes many hopeless trials" in second) == (True, True)
    with pytest.raises(InputError, match='is before "start"'):
        trialpace.plan(plans.keys(), checkpoints=[{**gates[0], "by": plans.day(0)}])


def test_a_study_has_the_checkpoints_of_its_plan_unless_it_has_its_own(tmp_path):
    table = '[[checkpoints]]\nname = "Pilot"\nby = 2025-04-01\nsubjects = { go = 100, stop = 50 }\n'
    (tmp_path / "plan.toml").write_text(plans.PLAN_FILE + table)
    own = {"name": "Own", "by": ahead(10), "subjects": {"go": 5}}
    usual = {"as_of": AS_OF, "model": "constant", "plan": tmp_path / "plan.toml"}
    studies = (trialpace.forecast(ROWS, N + 400, checkpoints=gates, **usual) for gates in ([], [own]))
    names = [[one.name for one in study._analysis.checkpoints] for study in studies]
    assert names == [["Pilot"], ["Own"]]


@pytest.fixture(scope="module")
def report():
    """About one subject comes each day."""
    counts = {"Old": (-200, 5), "Fresh": (-5, N), "Near": (30, N + 5), "Far": (200, N + 50)}
    gates = [
        {"name": name, "by": ahead(days), **limits(subjects=(go, go - 2))}
        for name, (days, go) in {**counts, "Doubtful": (300, N + 390)}.items()
    ]
    result = trialpace.forecast(ROWS, N + 400, AS_OF, sites=site_list(), model="constant", checkpoints=gates)
    return StudyReport.from_dict(result.to_dict())


@pytest.mark.parametrize(
    ("names", "told"),
    [
        ("Old Far", ""),
        ("Old Near Far", "Near"),
        ("Near Doubtful", "Doubtful"),
        ("Fresh Near", "Fresh Near"),
        ("Fresh Near Doubtful", "Fresh Doubtful"),
    ],
)
def test_the_mail_has_one_line_of_a_checkpoint_that_is_near_or_in_doubt(report, names, told):
    kept = tuple(one for one in report.checkpoints if one.name in names)
    text = " ".join(study_mail(report.model_copy(update={"checkpoints": kept})).text.split())
    assert {one.name: text.count(f"{one.name}, ") for one in kept} == {
        one.name: one.name in told for one in kept
    }
    if told == "Doubtful":
        assert "A go needs 390 more subjects (40 a month)." in text


def test_a_deadline_for_the_last_visit_has_a_chance_in_a_plan_and_in_a_study():
    def visit(deadline):
        return {"follow_up_days": 90, "events": {"deadlines": {"last_visit": deadline + dt.timedelta(90)}}}

    plan = trialpace.plan(plans.keys(**visit(plans.day(200))))
    assert plan.milestones["last_visit"].probability_on_time == plan.uncertain_pace.probability_on_time
    study = trialpace.forecast(ROWS, N + 100, AS_OF, model="constant", **visit(ahead(100)))
    totals = study.futures([ahead(100)]).groupby("draw")["enrolled"].sum()
    found = study.to_dict()
    assert (found["milestones"]["last_visit"]["probability_on_time"], found["events"]) == (
        np.mean(totals >= N + 100),
        None,
    )
    with pytest.raises(InputError, match="Add follow_up_days"):
        trialpace.plan(plans.keys(events=visit(plans.day(200))["events"]))


def test_a_full_site_is_open_to_a_funder_and_the_report_says_why_its_counts_differ():
    sites = site_list()
    sites["cap"] = [str(np.sum(ROWS["site_id"] == "S0")), *[""] * (len(sites) - 1)]
    gate = {"by": ahead(60), "sites_open": {"go": 5}}
    result = trialpace.forecast(ROWS, N + 400, as_of=AS_OF, sites=sites, model="constant", checkpoints=[gate])
    said = f"Sites open are the summary's {len(sites) - 1}, and 1 more that is full"
    assert said in " ".join(checkpoints_section(result._analysis.report).details[2:])
