"""Simulated studies that are stopped, tiny, nearly done, amended or seasonal, and checks of their reports."""

import datetime as dt
import html
import io
import re

import numpy as np
import openpyxl
from pptx import Presentation

from tests.support.text import report_text, unwrapped
from tests.support.worlds import date, world
from trialpace.records.report import Digest, StudyLine
from trialpace.reports import digest_mail, portfolio_page, study_mail, study_page
from trialpace.reports.slides import slides
from trialpace.reports.workbook import workbook

KINDS = ("stopped", "tiny", "nearly done", "amended", "seasonal", "unopened", "paused", "priced", "overdue")
NOW, MONTH = 420, 365.25 / 12
_NONSENSE = re.compile(
    r"\b(None\b(?! of)|nan|inf)\b|(?<![\d,.])(0 (days?|sites)|1 (sites|days|months))\b|\.\.|\(\)"
)


def odd_study(kind, seed):
    """Returns the simulated study, and its report on day NOW, which follows one of two weeks before."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    sites = int(rng.integers(1, 4) if kind == "tiny" else rng.integers(6, 25))
    pace, settings = np.ones((sites, NOW + 1)), {}
    pace[rng.random(sites) < 0.2, rng.integers(0, NOW) :] = 0
    if kind == "stopped":
        pace[:, rng.integers(200, NOW - 30) :] = 0
    if kind == "seasonal":
        pace *= np.sin(np.pi * (np.arange(NOW + 1) / 365 + rng.random())) ** 4 * 2
    if kind == "paused":
        pace[:, (start := rng.integers(250, NOW - 20)) :] = 0
        settings["pauses"] = [{"start": date(start), "end": date(NOW + rng.integers(1, 100))}]
    simulated = world(rng, sites, NOW + 1, rng.uniform(0.02, 0.1), 1.5, pace=pace, countries=min(sites, 3))
    listed, enrolled = simulated.sites, int(simulated.daily.sum())
    if kind == "unopened":
        for at in range(sites):
            listed.loc[sites + at, ["site_id", "country", "planned_on"]] = (
                f"N{at}",
                "POL",
                str(date(rng.integers(200, 500))),
            )
    if kind == "priced":
        delay = 10 ** rng.uniform(3, 6)
        settings["costs"] = {
            "currency": "EUR",
            "site_opening": 25000,
            "site_month": 1500,
            "delay_month": delay,
        }
    to_go = int(rng.integers(1, 8) if kind == "nearly done" else enrolled * rng.uniform(0.3, 1.5) + 5)
    days_left = to_go * NOW / max(enrolled, 1) * rng.uniform(0.5, 1.5)
    deadline = NOW + (-10 if kind == "overdue" else min(days_left, 2000) + 1)
    settings |= {"target": enrolled + to_go, "deadline": date(deadline)}
    first = simulated.report(NOW - 14, sites=listed, **settings)
    if kind == "amended":
        settings["deadline"] = date(deadline + 2 * days_left)
    return simulated, simulated.report(NOW, [first], listed, **settings)


def contradictions(simulated, report):
    """Lists what a report says against the simulated record, or against itself."""
    text = report_text(report)
    checks = (_status, _pace, _actions, _options)
    found = [name for check in checks for name, holds in check(simulated, report, text) if not holds]
    return found + [match[0] for match in _NONSENSE.finditer(text)]


def disagreements(report):
    """Lists where the mail, page, digest, portfolio, slides, workbook or terminal departs from the record."""
    line = StudyLine(
        study="a", title="A", trouble=None, message=None, report=report, state=report.study_state
    )
    digest = Digest(title="P", day=report.forecast.as_of, studies=(line,))
    mail, overview = study_mail(report), digest_mail(digest)
    shapes = [shape for slide in Presentation(io.BytesIO(slides(digest))).slides for shape in slide.shapes]
    outputs = {
        "terminal": report_text(report),
        "mail": f"{mail.subject} {mail.text}",
        "mail's HTML": _visible(mail.html),
        "page": _visible(study_page(report)),
        "digest": overview.text,
        "digest's HTML": _visible(overview.html),
        "portfolio": _visible(portfolio_page(digest)),
        "slides": " ".join(shape.text_frame.text for shape in shapes if shape.has_text_frame),
    }
    checked = [(name, _story(report, unwrapped(text))) for name, text in outputs.items()]
    checked.append(("workbook", _cells(report, openpyxl.load_workbook(io.BytesIO(workbook(digest))))))
    return [f"{name}: {what}" for name, checks in checked for what, holds in checks if not holds]


def _visible(page):
    return html.unescape(re.sub(r"(?s)<(style|script).*?</\1>|<[^>]*>", " ", page))


def _story(report, text):
    forecast, advice = report.forecast, report.advice
    statuses = {
        word.lower()
        for word in re.findall(r'(?<!")\b(On track|At risk|Off track|ON TRACK|AT RISK|OFF TRACK)\b', text)
    }
    yield "status", statuses == {report.status.replace("_", " ")}
    yield "count", f"{forecast.enrolled:,} of {forecast.target:,}" in text
    if finish := forecast.completion["0.5"]:
        yield "finish not given", re.search(rf"{finish:%b}\w* {finish.year}", text)
        said = re.findall(
            r"(?:Likely to finish around|Likely finish:?) (?:(\d+) )?([A-Z]\w\w)\w* (\d{4})", text
        )
        yield (
            "finish",
            set(said) <= {(day, f"{finish:%b}", str(finish.year)) for day in ("", str(finish.day))},
        )
    if forecast.deadline > forecast.as_of:
        chance = re.search(r"[Cc]hance on time\b.*?(?<![\d.])(\d+)%(?! range)", text)
        yield "chance", chance and abs(int(chance[1]) - 100 * forecast.probability_on_time) <= 1
    moves = {
        int(days.replace(",", "")) * (1 if way == "later" else -1)
        for days, way in re.findall(r"likely finish is ([\d,]+) days? (\w+)", text)
    }
    yield "move", moves <= {one.days for one in (advice.since_last, advice.since_month) if one}
    yield (
        "both slower and faster",
        not (re.search("slowed|slower pace", text) and re.search("picked up|faster pace", text)),
    )
    bought = {sum(one.add_sites.values()) for one in advice.options if one.recommended}
    yield (
        "decision",
        {int(sites) for sites in re.findall(r"Add (\d+) sites?[ a-z\d]* (?:now|\(recommended)", text)}
        == bought - {0},
    )
    for day in re.findall(r"(\d+ \w+ \d{4}) would be safe", text):
        yield (
            "a safe deadline is not",
            dt.datetime.strptime(day, "%d %B %Y").date() >= advice.fix.safe_deadline,
        )
    yield "nonsense", not _NONSENSE.search(text)


def _cells(report, book):
    forecast, study = report.forecast, dict(zip(*book["Studies"].values, strict=True))
    yield "status", report.status.replace("_", " ") in study["Status"].lower()
    yield "count", (study["Enrolled"], study["Target"]) == (forecast.enrolled, forecast.target)
    yield "finish", (study["Likely finish"] and study["Likely finish"].date()) == forecast.completion["0.5"]
    chance = forecast.probability_on_time if forecast.deadline > forecast.as_of else 0
    yield "chance", 0 <= chance - (study["Chance on time"] or 0) < 0.01
    yield "move", study["Days moved"] == report.advice.since_last.days
    yield "an empty sheet", all(sheet.max_row > 1 for sheet in book)


def _status(_, report, text):
    headline, chance = text.partition("Likely finish")[0], report.forecast.probability_on_time
    yield "on track but late", not (report.status == "on_track" and "after the deadline" in headline)
    yield "off track but early", not (report.status == "off_track" and "before the deadline" in headline)
    if chance is not None and report.forecast.deadline > report.forecast.as_of:
        earned = "on_track" if chance >= 0.7 else "at_risk" if chance >= 0.3 else "off_track"
        yield "status unexplained", earned == report.status or re.search("so still|enrollment resumes", text)
    change = report.advice.since_last
    if change.deadline != report.forecast.deadline and (change.status, report.status) == (
        "off_track",
        "on_track",
    ):
        yield "moved deadline not named", "because the deadline moved" in text
    yield "a plan is invented", not re.search(r"(behind|ahead of) (plan|an even)", text)


def _pace(simulated, report, text):
    projection, by_day = report.forecast, simulated.daily.sum(axis=0)
    yield "recent pace", abs(report.advice.pace_per_month.recent - by_day[-28:].sum() * MONTH / 28) < 0.01
    yield "faster with nobody", by_day[-14:].any() or "faster pace" not in text
    held, lately = projection.if_pace_holds, by_day[-90:].sum()
    if held and held.completion["0.5"] and lately >= 20 and not report.advice.assumptions.pauses:
        days = (held.completion["0.5"] - projection.as_of).days
        needed = (projection.target - projection.enrolled) / lately * 90
        yield "today's pace", abs(days - needed) < 0.2 * needed + 5


def _actions(simulated, report, _):
    actions = report.advice.actions
    ranks = [(one.since == date(NOW), one.days) for one in actions]
    yield "actions out of order", ranks == sorted(ranks, reverse=True)
    yield "calls in a pause", not (actions and report.advice.assumptions and report.advice.assumptions.pauses)
    projection, named = report.forecast, {action.site_id for action in actions}
    is_over = (projection.completion["0.5"] or dt.date.max) <= date(NOW + 14)
    if not (
        is_over or projection.has_season or (report.advice.assumptions and report.advice.assumptions.pauses)
    ):
        dead = np.flatnonzero((simulated.daily.sum(axis=1) >= 10) & ~simulated.daily[:, -200:].any(axis=1))
        yield "a dead site is not named", {f"S{site:03}" for site in dead} <= named
    for action in actions:
        own = simulated.daily[int(action.site_id[1:])]
        is_true = {"silent": own.any() and not own[-28:].any(), "never_enrolled": not own.any()}
        yield f"{action.site_id} is not {action.rule}", is_true.get(action.rule, True)
        yield f"{action.site_id} is not overdue", (action.rule == "overdue") == action.site_id.startswith("N")


def _options(_, report, __):
    if not (options := report.advice.options):
        return
    yield "first option is not the forecast", options[0].completion == report.forecast.completion
    for option in options:
        added = sum(option.add_sites.values())
        yield "too many sites", added <= np.ceil(len(report.forecast.sites) / 2)
        is_no_worse = option.probability_on_time > options[0].probability_on_time - 0.01
        yield "more sites do harm", is_no_worse or option.close_sites
        is_priced_change = option.recommended and option.changes_sites and option.cost is not None
        yield "a small saving is recommended", not is_priced_change or option.cost <= 0.95 * options[0].cost
