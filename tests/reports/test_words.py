"""What the mails and the terminal say."""

import datetime as dt
import re
import warnings
from dataclasses import replace
from email import message_from_bytes, policy
from email.message import EmailMessage

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.reports import samples
from tests.reports.samples import completion, day
from tests.support.text import unwrapped
from trialpace.records import wording
from trialpace.records.advice import Advice, Cause, Change, PacePerMonth, PlanToDate
from trialpace.records.events import EventForecast, Milestone
from trialpace.records.finding import Finding
from trialpace.records.homogeneity import Homogeneity, Period
from trialpace.records.outcome import StudyStatus
from trialpace.records.report import Digest, StudyLine, StudyReport
from trialpace.reports import alert_mail, digest_mail, portfolio_page, study_mail, study_page, study_text
from trialpace.reports.chart_png import png
from trialpace.reports.fan_chart import fan_chart
from trialpace.reports.sections.changes import movement
from trialpace.reports.sections.pace import pace_needed
from trialpace.reports.status import headline
from trialpace.tasks.store.status import summary_of

CHANGE = Change(
    since=day(-7),
    status="at_risk",
    enrolled=400,
    target=570,
    deadline=day(123),
    finish=day(118),
    days=47,
    causes=(
        Cause(kind="target", label="higher target", days=30),
        Cause(kind="hold", label="hold in Spain", days=12),
        Cause(kind="pace", label="slower pace", days=5),
    ),
)
PLAN = PlanToDate(source="plan", due=450, curve={day(-300): 0, day(123): 600})


def with_advice(report, **advice):
    return report.model_copy(update={"advice": Advice(status="off_track", **advice)})


def advised():
    return with_advice(samples.report(), since_last=CHANGE, plan=PLAN)


def digest_of(report):
    line = StudyLine(study="a", title="A", trouble=None, message=None, report=report)
    return Digest(title="P", day=day(0), studies=(line,))


def test_the_subject_and_both_parts_of_the_mail_carry_the_verdict():
    mail = study_mail(advised())
    assert mail.subject == (
        "[Off track] AURORA (simulated): finish around 14 Mar 2027 (26 Jan to 14 Jun 2027), "
        "chance on time 20%, 412 of 600 enrolled, 38 behind plan"
    )
    for part in (unwrapped(mail.text), mail.html):
        assert "Likely to finish around 14 March 2027, 6 weeks after the deadline." in part
        assert "47 days later: higher target +30, hold in Spain +12, slower pace +5." in part
        assert "slowed at sites that were already open: down about 35%" in part
        assert "up about" not in part
        assert "on track from" not in part


@pytest.mark.parametrize(
    ("days", "said"),
    [
        ({"sites_opened": 1, "model": -1}, "unchanged"),
        ({"pace": -64, "season": -1}, "65 days earlier (mostly pace)"),
        ({"pace": 30, "hold": 1, "season": 2}, "33 days later: pace +30, hold +1, other causes +2"),
        ({"pace": -18, "sites_opened": 5}, "13 days earlier: pace \N{MINUS SIGN}18, sites_opened +5"),
    ],
)
def test_a_cause_that_only_drifts_by_a_few_days_is_not_named(days, said):
    causes = tuple(Cause(kind=kind, label=kind, days=moved) for kind, moved in days.items())
    change = CHANGE.model_copy(update={"days": sum(days.values()), "causes": causes})
    verdict = "slowing" if days.get("pace", 0) > 0 else "rising"
    assert movement(change, samples.report(homogeneity=Homogeneity(verdict=verdict))) == said


@pytest.mark.parametrize(
    ("came", "expected", "said"),
    [(2, 1, "ordinary ups and downs"), (80, 50, "more subjects than forecast")],
)
def test_a_study_that_has_slowed_is_never_also_called_faster(came, expected, said):
    faster = {"days": -87, "causes": (Cause(kind="pace", label="faster pace", days=-87),)}
    change = CHANGE.model_copy(update=faster | {"enrolled": 412 - came, "expected": expected})
    rising = samples.country("ESP", 112).model_copy(update={"homogeneity": Homogeneity(verdict="rising")})
    report = samples.report(countries=(rising, samples.country("DEU", 300)))
    text = unwrapped(study_text(with_advice(report, since_last=change)))
    assert f"87 days earlier ({said})" in text
    assert "has slowed" in text
    assert not re.search("faster|pick(ed|ing) up|up about", text)


@pytest.mark.parametrize(
    ("days", "expected", "is_news"),
    [(7, 40, False), (40, 40, True), (40, 13, False), (200, 13, True)],
    ids=["slight", "real", "noise", "too far for noise"],
)
def test_the_report_tells_every_slip_and_the_digest_those_that_are_news(days, expected, is_news):
    """Twelve subjects came, and the range of the finish is 700 days wide."""
    slip = {"days": days, "expected": expected, "status": "off_track"}
    slip["causes"] = (Cause(kind="pace", label="slower pace", days=days),)
    wide = samples.report(completion=completion(90, 100, 400, 800, 900))
    report = with_advice(wide, since_last=CHANGE.model_copy(update=slip))
    said = f"finish is {days} days later ({'slower pace' if expected == 40 else 'ordinary ups and downs'})."
    assert said in unwrapped(study_text(report))
    assert (said in unwrapped(digest_mail(digest_of(report)).text)) == is_news


def test_a_chance_just_short_of_a_threshold_is_the_same_in_every_text_and_table(eventful):
    report, chance = eventful[1], {"probability_on_time": 0.2975}
    options = (report.advice.options[0].model_copy(update=chance), *report.advice.options[1:])
    report = report.model_copy(
        update={
            "forecast": report.forecast.model_copy(update=chance),
            "advice": report.advice.model_copy(update={"options": options}),
        }
    )
    page = study_page(report)
    assert ">30%<" not in page + portfolio_page(digest_of(report))
    assert page.count(">29%<") >= 5, "the figure, both tables of options, the scenarios and the appendix"


def test_a_milestone_at_risk_is_said_wherever_the_status_is():
    chances = {"probability_by_horizon": 1, "probability_on_time": 0}
    dates = completion(300, 320, 400, 500, 520)
    final = Milestone(events=200, observed=50, completion=dates, deadline=day(200), **chances)
    events = EventForecast(observed=50, at_risk=362, dropped_out=0, history={}, most=600)
    report = samples.report(probability_on_time=1, deadline=day(400))
    report = report.model_copy(update={"milestones": {"final": final}, "events": events})
    mail, digest = study_mail(report), digest_of(report)
    assert mail.subject.startswith("[On track, Milestone at risk]")
    for shown in (mail.html, study_page(report), portfolio_page(digest), digest_mail(digest).html):
        said = re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", shown)
        assert "Milestone at risk" in said
        assert not re.search(r"\b(0|100)%", said)
    assert headline(status_of(report)).startswith("on track, milestone at risk, ")


def status_of(report):
    return StudyStatus(study="a", title="A", forecast=summary_of(1, report))


def test_the_status_rounds_a_chance_as_its_report_does():
    report = samples.report(probability_on_time=0.698, deadline=day(400))
    assert "chance on time 69%" in headline(status_of(report))


def test_the_pace_that_is_needed_names_the_cohort_that_holds_the_study_up(eventful):
    forecast = eventful[1].forecast.model_copy(update={"last_cohort": "B"})
    assert "the pace of cohort B must be" in pace_needed(
        eventful[1].model_copy(update={"forecast": forecast})
    )


def test_a_chart_in_a_mail_draws_chinese_or_leaves_it_out_but_shows_no_boxes():
    chart = fan_chart(samples.report().forecast)
    named = replace(chart.legend[0], label="患者 登録 Subjects")
    # matplotlib warns of every letter that it draws as a box.
    with warnings.catch_warnings(action="error"):
        assert png(replace(chart, marks=(*chart.marks, named))) != png(chart)


def test_a_report_says_how_much_faster_the_study_must_go(eventful):
    more = round(100 * (eventful[1].advice.fix.pace - 1))
    assert f"of 80%, the pace must be {more}% above the forecast" in unwrapped(study_text(eventful[1]))


@pytest.mark.parametrize(("age", "said"), [(27, "since the start"), (28, "last 4 weeks")])
def test_a_study_under_four_weeks_old_has_no_last_four_weeks(age, said):
    young = samples.report(pace=(Period(start=day(1 - age), end=day(0), enrolled=412, site_days=500),))
    report = with_advice(young, pace_per_month=PacePerMonth(recent=450, forecast=None, needed=None))
    assert f"450 lately ({said})" in study_text(report)


def test_a_quarantined_page_has_no_command_and_no_advice_from_old_data(eventful):
    remedy = "If it is right, accept it with: trialpace accept '/srv/a.b c' aurora --reason \"...\""
    page = study_page(eventful[1], [("quarantined", f"export.csv has lost 9 subjects. {remedy}")])
    assert "export.csv has lost 9 subjects." in page
    assert not re.search("trialpace accept|/srv|What to do|Call site|Consider closing|Rescue", page)
    assert "What to do" in study_page(eventful[1])


def test_the_mail_suits_mail_clients(eventful):
    many = tuple(
        Finding(severity="warning", code="x", message="<" * 5000, rows=range(1, 999)) for _ in range(99)
    )
    mail = study_mail(eventful[1].model_copy(update={"findings": many}))
    (image,) = mail.images
    assert re.findall(r'<img src="(.*?)"', mail.html) == [f"cid:{image.content_id}"]
    assert re.search(r'alt="Chart of enrollment[^"]*Likely to finish', mail.html)
    assert not re.search(r"<svg|<script|data:|https?:", mail.html)
    assert len(mail.html.encode()) < 100_000
    assert len(digest_mail(samples.digest(500)).html.encode()) < 100_000


@pytest.mark.parametrize(
    ("report", "expected"),
    [
        (samples.empty_report(), "TOO EARLY TO SAY. Nobody is enrolled yet"),
        (
            samples.complete_report(),
            "COMPLETE. Reached the target of 400 on 21 September 2026, 4 months before",
        ),
        (
            samples.report(deadline=day(-30), probability_on_time=0),
            "OFF TRACK. The deadline passed on 31 August 2026.",
        ),
        (samples.report(deadline=None, probability_on_time=None), "Likely to finish around 14 March 2027. "),
        (samples.report(deadline=day(164)), "14 March 2027, close to the deadline."),
        (
            samples.report(completion=completion(90, 100, 400, None, None)),
            "around November 2027, 9 months after",
        ),
        (
            samples.report(completion=completion(*[None] * 5)),
            "The target is unlikely to be reached by 2036",
        ),
    ],
)
def test_each_state_has_its_own_words(report, expected):
    assert expected in unwrapped(study_text(report))
    assert "None" not in study_page(report).partition("<main>")[2]


def test_a_quiet_test_says_what_it_could_have_missed():
    steady = samples.SLOWING.model_copy(update={"verdict": "steady", "detectable_ratio": 0.61})
    assert "less than about 40% could have gone unseen" in unwrapped(
        study_text(samples.report(homogeneity=steady))
    )


def test_a_stored_forecast_that_counted_unopened_sites_is_not_called_todays_pace():
    assert samples.forecast().if_pace_holds
    assert not re.search("pace holds|keeps its pace|today&#39;s pace", study_page(samples.report()))


def test_a_remote_upper_bound_does_not_crowd_out_the_past():
    chart = fan_chart(samples.forecast(completion=completion(90, 100, 165, 3000, None)))
    assert chart.x.share(samples.AS_OF.toordinal()) > 0.35
    assert "December 2034" in chart.caption


def test_a_long_past_does_not_crowd_out_the_forecast():
    history = [{"day": day(20 * (at - 103)), "enrolled": 4 * at} for at in range(1, 104)]
    chart = fan_chart(samples.forecast(history=history))
    assert chart.x.share(samples.AS_OF.toordinal()) < 0.7


@pytest.mark.parametrize("title", [samples.HOSTILE, "=?utf-8?q?a=0D=0ABcc:_x?=", "a\u2028b\x85c\x00"])
def test_a_title_cannot_break_out_of_a_header_or_the_html(title):
    digest = Digest(
        title=title,
        day=day(1),
        studies=(StudyLine(study="a", title=title, trouble="failed", message=title, report=None),),
    )
    for mail in (
        study_mail(samples.empty_report().model_copy(update={"title": title})),
        alert_mail(samples.alert(title=title)),
        digest_mail(digest),
    ):
        message = EmailMessage(policy.SMTP)
        message["Subject"] = mail.subject
        received = message_from_bytes(message.as_bytes(), policy=policy.SMTP)
        assert received.keys() == ["Subject"]
        assert received["Subject"].isprintable()
        assert "<script" not in mail.html


def test_the_digest_leads_with_news_and_decisions_and_not_with_the_worst_status(eventful):
    digest, standing = (
        samples.digest(),
        eventful[1].advice.model_copy(update={"status": "off_track", "since_last": None}),
    )
    reports = {"Undecided": eventful[1].model_copy(update={"advice": standing}), "Mover": advised()}
    lines = [
        StudyLine(study=name, title=name, trouble=None, message=None, report=one)
        for name, one in reports.items()
    ]
    digest = digest.model_copy(update={"studies": (*digest.studies, *lines)})
    mail, order = digest_mail(digest), ["Mover", "Undecided", *"65342701"]
    assert mail.subject.endswith("news from 1 study, 1 other decision due, data in doubt in 3 studies")
    assert re.findall(r"(?m)(?:: |Simulated study )(Mover|Undecided|(?<=study )\d)$", mail.text) == order
    assert re.search(r'Mover .* Since 23 Sep 2026: .* 47 days later.* was "At risk"', unwrapped(mail.text))
    for shown in (mail.text, mail.html, portfolio_page(digest)):
        assert re.search("What is new.*Mover.*Decisions due.*Undecided.*Decide on a later", unwrapped(shown))
    lagging = digest.model_copy(update={"day": day(15)})
    newer = lines[0].model_copy(update={"report": samples.report(as_of=day(15))})
    aged = lagging.model_copy(update={"studies": (newer, lines[1])})
    assert ["What is new" in digest_mail(each).text for each in (lagging, aged)] == [True, False]


def test_a_standing_tripwire_says_how_far_it_is_and_not_its_old_chance(eventful):
    wire = eventful[1].advice.tripwire
    for age, said in (
        (0, ", the chance on time is"),
        (7, f" ({wire.enrolled - eventful[1].forecast.enrolled} to go), decide"),
    ):
        older = wire.model_copy(update={"set_on": eventful[1].forecast.as_of - dt.timedelta(age)})
        report = eventful[1].model_copy(
            update={"advice": eventful[1].advice.model_copy(update={"tripwire": older})}
        )
        assert f"enrolled by {wording.day(wire.by)}{said}" in unwrapped(study_text(report))


def test_the_models_own_drift_is_one_with_the_noise():
    causes = (
        Cause(kind="pace", label="slower pace", days=4),
        Cause(kind="model", label="a revised outlook", days=10),
    )
    change = CHANGE.model_copy(update={"days": 14, "expected": 13, "causes": causes})
    assert movement(change, samples.report()) == "14 days later (ordinary ups and downs)"


@pytest.mark.parametrize(("last", "is_news"), [(1, True), (7, False)])
def test_nightly_reports_hide_no_news_from_a_weekly_digest(last, is_news):
    quiet = CHANGE.model_copy(update={"since": day(-last), "status": "off_track", "days": 0, "causes": ()})
    report = with_advice(
        samples.report(), since_last=quiet, since_month=CHANGE.model_copy(update={"since": day(-28)})
    )
    assert ("What is new" in digest_mail(digest_of(report)).text) == is_news


@pytest.mark.parametrize(
    ("recent", "planned", "said"),
    [(5, 24, "a recovery from the recent lull"), (99, 30, "recent burst"), (5, 30, "yet to open")],
)
def test_a_forecast_far_from_the_recent_pace_says_why(recent, planned, said):
    pace = PacePerMonth(recent=recent, forecast=35, needed=None)
    assert said in unwrapped(
        study_text(with_advice(samples.report(planned_sites=planned), pace_per_month=pace))
    )


def test_the_mail_has_the_options_as_a_table_and_leaves_what_is_routine_to_the_page(eventful):
    steady = eventful[1].forecast.model_copy(update={"homogeneity": Homogeneity(verdict="steady")})
    report = eventful[1].model_copy(update={"forecast": steady})
    mail, page = study_mail(report), study_page(report)
    assert re.search(r"Option +Finish +On time\n  Change nothing .*\n  Add \d+ sites ", mail.text)
    assert mail.html.count("<th ") == 3
    assert "Chart of each option&#39;s finish" in page
    assert ["No clear change of pace" in each for each in (mail.text, mail.html, page)] == [
        False,
        False,
        True,
    ]


def test_a_report_survives_its_json_and_renders_the_same(eventful):
    assert study_page(StudyReport.from_dict(eventful[1].to_dict())) == study_page(eventful[1])


@given(st.floats(0, 1))
def test_odds_are_honest(chance):
    words = wording.chance(chance)
    times, out_of = map(int, re.findall(r"\d+", words))
    if words.startswith("about"):
        assert abs(times / out_of - chance) <= 0.05 + 1e-9
    else:
        assert chance < times / out_of if words.startswith("less") else chance > times / out_of
    assert wording.probability(chance) not in ("0%", "100%")
