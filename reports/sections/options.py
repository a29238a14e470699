"""Words the decision, its tripwire, the options, and the date that can be promised."""

import datetime as dt

from trialpace.records import wording
from trialpace.records.advice import ANY_COUNTRY, Advice, Fix, Option
from trialpace.records.report import StudyReport, advice_of
from trialpace.reports import summary
from trialpace.reports.finish import Finish
from trialpace.reports.section import Section
from trialpace.reports.table import Column, Table

NEWS_DAYS = 14
"""For so long, reports tell of a tripwire's result or a change of advice, so no weekly mail skips it."""
_TOO_LATE_DAYS = 60
_YOUNG_SHARE = 0.2
"""Of the target. Until then the finish hangs more on the sites to come than on those that are open."""


def options_section(report: StudyReport) -> Section | None:
    advice, forecast = report.advice, report.forecast
    if advice is None or (fix := advice.fix) is None or summary.is_at_a_standstill(report):
        return None
    confidence, news = (
        wording.percent(fix.confidence),
        [*filter(None, [_change(report), _result(report, tripped=False)])],
    )
    if len(advice.options) < 2:
        line = (
            f"The date that can be promised with {confidence} confidence is {wording.day(fix.safe_deadline)}."
        )
        if fix.safe_deadline is None:
            line = f"No date before {forecast.horizon.year} can be promised with {confidence} confidence."
        return Section("fix", "What can be promised", [line + _why_no_sites(report, fix), *news], urgent=True)

    intro, terms = "", f"A safe deadline is one that is met with {confidence} confidence."
    if any(option.add_sites for option in advice.options):
        intro = f"New sites would open on {wording.day(fix.sites_open_on)}."
    notes = [_why_no_sites(report, fix).strip(), *news]
    if (
        advice.decision
        and not advice.decision.option.add_sites
        and intro
        and not summary.missed_deadline(forecast)
    ):
        gain = (
            "the case for them is not yet clear"
            if advice.options[0].cost is None
            else "they would not clearly save money"
        )
        notes.insert(0, f"No new sites are recommended for now: {gain}.")
    if advice.options[0].cost is not None:
        delay = "the delay" if advice.options[0].delay_cost else "nothing for a delay"
        notes.append(f"Costs are those expected from now on: new sites, running all sites, and {delay}.")
        terms += " Costs count up to half as far again as the deadline or the likely finish."
    return Section(
        "fix",
        "What would make it safer" if report.status == "on_track" else "Rescue options",
        [_line(option, report, advice) for option in advice.options],
        intro,
        [option_table(report, advice), terms],
        " ".join(filter(None, notes)),
        urgent=True,
    )


def deadline_actions(report: StudyReport) -> list[str]:
    """Words the decision to take now, and then the tripwire for the next. A trip leads into the decision."""
    advice, trip = advice_of(report), _result(report, tripped=True)
    if summary.obstacles(report):
        return [trip] * bool(trip)
    now = f"{trip} {_decision(report, advice, has_tripped=bool(trip))}".strip()
    return [*filter(None, [now, _tripwire(report, advice), _dependence(report, advice)])]


def _decision(report: StudyReport, advice: Advice, *, has_tripped: bool) -> str:
    forecast, options = report.forecast, advice.options
    if not options:
        return ""
    is_young = forecast.enrolled < _YOUNG_SHARE * forecast.target
    if is_young and forecast.guesses_sites and report.status != "on_track":
        return "Say how many sites are planned (planned_sites) before you decide: this forecast only guesses."
    none = options[0]
    enough = next((option for option in options if option.add_sites and _is_safe(option, advice)), None)
    if enough and report.status != "on_track" and not any(option.recommended for option in options):
        return f"Decide whether to {package(enough, places=False)}, which would make the deadline safe."
    chosen, steps = next((option for option in options if option.recommended), none), []
    if chosen.changes_sites:
        steps.append(f"{wording.sentence(package(chosen, places=False))} now.")
        if chosen.probability_on_time >= none.probability_on_time + 0.01:
            steps.append(f"The chance on time is then {wording.probability(chosen.probability_on_time)}.")
        if chosen.cost is not None and none.cost is not None:
            steps.append(f"Expected saving: {wording.money(none.cost - chosen.cost, advice.currency, 2)}.")
    if chosen.add_sites:
        steps += ["The deadline must move even so."] * (
            chosen.probability_on_time < advice.thresholds.off_track
        )
    elif report.status == "off_track" or (
        report.status == "at_risk" and (has_tripped or not advice.tripwire)
    ):
        safe = next((option.deadline for option in options if option.extend_months), none.safe_deadline)
        later = f"Decide on a later deadline: {wording.day(safe)} would be safe."
        steps.append(later if safe else "Reconsider the target.")
    return " ".join(steps)


def _dependence(report: StudyReport, advice: Advice) -> str:
    """Says that "on track" rests on sites that are not yet open, where it does."""
    chance, limits = advice.on_time_with_open_sites, advice.thresholds
    if chance is None or chance >= min(
        limits.on_track, (report.forecast.probability_on_time or 0) - limits.margin
    ):
        return ""
    return (
        "Keep opening sites: the study is on track only with those still to open. "
        f"Without them, the chance on time is {wording.probability(chance)}."
    )


def _tripwire(report: StudyReport, advice: Advice) -> str:
    """Words the tripwire. Its chances are left out once today's forecast has passed them."""
    if (wire := advice.tripwire) is None:
        return ""
    forecast, count, day = report.forecast, wording.count(wire.enrolled), wording.day(wire.by)
    if forecast.enrolled >= wire.enrolled:
        return f"The tripwire of {count} subjects by {day} is already met."
    condition = f"Tripwire: if fewer than {count} have enrolled by {day}"
    step = "whether to move the deadline"
    if wire.add_sites:
        step = f"on {wording.plural(wire.add_sites, 'more site')}"
    elif any(option.add_sites for option in advice.options):
        step = "whether to add sites or move the deadline"
    chance = forecast.probability_on_time or 0
    advised = next((option.probability_on_time for option in advice.options if option.recommended), chance)
    if wire.set_on < forecast.as_of and (advised < wire.advised_if_below or chance > wire.on_time_if_above):
        return f"{condition}, decide then {step}."
    if wire.advised_if_below > wire.on_time_if_below + 0.02:
        odds = wording.chance(wire.advised_if_below)
        return f"{condition}, the chance on time is {odds} with the new sites. Decide then {step}."
    line = f"{condition}, the chance on time is {wording.chance(wire.on_time_if_below)}."
    if report.status == "off_track" and not wire.add_sites:
        return f"{line} Otherwise it is {wording.chance(wire.on_time_if_above)}."
    return f"{line} Decide then {step}."


def _is_news(report: StudyReport, day: dt.date) -> bool:
    return (report.forecast.as_of - day).days < NEWS_DAYS


def _result(report: StudyReport, *, tripped: bool) -> str:
    result = advice_of(report).last_tripwire
    if result is None or result.tripped != tripped or not _is_news(report, result.checked_on):
        return ""
    unentered = f" and about {result.unentered:,} not yet entered" * bool(result.unentered)
    return (
        f"The tripwire {'has tripped' if tripped else 'did not trip'}: {result.counted:,} enrolled by "
        f"{wording.day(result.by)}{unentered}, against {result.enrolled:,}."
    )


def _change(report: StudyReport) -> str:
    """Says why the advice is not what it was."""
    advice = advice_of(report)
    decision = advice.decision
    if not (advice.options and decision and (old := decision.replaced) and _is_news(report, decision.since)):
        return ""
    if old.cost is not None:
        worse = f"that had come to cost clearly more, at {wording.money(old.cost, advice.currency)}"
    elif sum(old.add_sites.values()) > sum(decision.option.add_sites.values()):
        worse = "that is more than the study now needs"
    else:
        worse = f"its chance on time had fallen to {wording.probability(old.probability_on_time)}"
    why = {
        "funded": "more sites have been planned since",
        "tripped": "the tripwire has tripped",
        "better": worse,
        "not_worth_it": f"that no longer {'helps enough' if old.cost is None else 'saves enough'}",
        "not_possible": "there is no longer the time or the room for those sites",
    }[decision.reason or "better"]
    return f"Until {wording.day(decision.since)} the advice was to {package(old, places=False)}, but {why}."


def package(option: Option, *, places: bool = True) -> str:
    """Words what an option buys, such as "add 6 sites (4 in Poland and 2 in Spain) and close 3"."""
    if option.extend_months:
        months = wording.plural(option.extend_months, "month")
        return f"extend the deadline by {months}, to {wording.short_day(option.deadline)}"
    parts = []
    if added := sum(option.add_sites.values()):
        parts.append(f"add {wording.plural(added, 'site')}{_places(option.add_sites) * places}")
    if (closed := len(option.close_sites)) > 2:
        parts.append(f"close {wording.count(closed)}{' idle sites' * (not added)}")
    elif closed:
        named = wording.listing([wording.one_line(site, 40) for site in option.close_sites])
        parts.append(f"close site{'s' * (closed > 1)} {named}")
    return " and ".join(parts) or "change nothing"


def option_table(report: StudyReport, advice: Advice) -> Table:
    beyond = f"after {report.forecast.horizon.year}"
    unit = f", {advice.currency}" if advice.currency else ""
    columns = (
        *(Column("Option"), Column("Sites closed")),
        *(Column("Likely finish", wording.short_day, beyond), Column("Chance on time", wording.probability)),
        Column("Safe deadline", wording.short_day, beyond),
        *(Column(f"{name}{unit}", wording.count) for name in ("Opening", "Running", "Delay", "In all")),
    )
    rows = [
        [
            *(wording.sentence(package(one)), ", ".join(one.close_sites) or None, one.completion["0.5"]),
            one.probability_on_time if _has_deadline(one, report) else None,
            *(one.safe_deadline, one.opening_cost),
            None if one.cost is None else one.cost - (one.opening_cost or 0) - (one.delay_cost or 0),
            *(one.delay_cost, one.cost),
        ]
        for one in advice.options
    ]
    return Table("Options", columns, rows, f"options_{report.forecast.as_of}.csv").filled()


def _is_safe(option: Option, advice: Advice) -> bool:
    return advice.fix is not None and option.probability_on_time >= advice.fix.confidence


def _has_deadline(option: Option, report: StudyReport) -> bool:
    return bool(option.extend_months) or not summary.missed_deadline(report.forecast)


def _places(sites: dict[str, int]) -> str:
    if ANY_COUNTRY in sites:
        return ""
    if len(sites) == 1:
        return f" in {wording.country_in_text(next(iter(sites)))}"
    places = [f"{count} in {wording.country_in_text(name)}" for name, count in sites.items()]
    if len(places) > 5:
        rest = list(sites.values())[3:]
        places[3:] = [f"{sum(rest)} in {len(rest)} other countries"]
    return f" ({wording.listing(places)})"


def _line(option: Option, report: StudyReport, advice: Advice) -> str:
    finish = Finish.of(option.completion, report.forecast.horizon)
    # All are dated as exactly as the headline is, so that they compare.
    likely = summary.finish_of(report.forecast).short(finish.likely)
    parts = [f"finish {'around ' * bool(finish.likely)}{likely}"] * (not option.extend_months)
    if _has_deadline(option, report):
        parts.append(f"chance on time {wording.probability(option.probability_on_time)}")
    if option.safe_deadline and not (option.extend_months or _is_safe(option, advice)):
        parts.append(f"safe deadline {wording.short_day(option.safe_deadline)}")
    if option.extension_cost:
        parts.append(
            f"that time costs {wording.money(option.extension_cost, advice.currency)} if all is used"
        )
    elif option.cost is not None:
        parts.append(f"cost {wording.money(option.cost, advice.currency)}")
    line = f"{wording.sentence(package(option))}: {'; '.join(parts)}."
    return line + " Recommended." * (option.recommended and option.changes_sites)


def _why_no_sites(report: StudyReport, fix: Fix) -> str:
    options = advice_of(report).options
    if not options or fix.sites_open_on is None or any(option.add_sites for option in options):
        return ""
    likely = report.forecast.completion["0.5"]
    if likely and (likely - fix.sites_open_on).days < _TOO_LATE_DAYS:
        return f" New sites would open on {wording.day(fix.sites_open_on)}, too late to help."
    return " No feasible number of new sites would help."
