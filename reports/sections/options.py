"""Words the decision, its tripwire, the options, and the date that can be promised."""

import datetime as dt

from trialpace.records import wording
from trialpace.records.advice import ANY_COUNTRY, Advice, Fix, Option
from trialpace.records.report import StudyReport, advice_of
from trialpace.reports import summary
from trialpace.reports.chart import Axis, Band, Chart, Dots, Mark, Rule, date_axis, ordinals
from trialpace.reports.document import Section
from trialpace.reports.fan_chart import deadline_rule
from trialpace.reports.table import ON_TIME, Column, Row, Table

NEWS_DAYS = 14
"""For so long, reports tell of a tripwire's result or a change of advice, so no weekly mail skips it."""
_TOO_LATE_DAYS, _FRESH_DAYS = 60, 7
_YOUNG_SHARE = 0.2
"""Of the target. Until then the finish hangs more on the sites to come than on those that are open."""


def options_section(report: StudyReport) -> Section | None:
    advice, forecast = report.advice, report.forecast
    if advice is None or (fix := advice.fix) is None or summary.is_at_a_standstill(report):
        return None
    confidence = wording.percent(fix.confidence)
    if len(advice.options) < 2:
        line = (
            f"The date that can be promised with {confidence} confidence is {wording.day(fix.safe_deadline)}."
        )
        if fix.safe_deadline is None:
            line = f"No date before {forecast.horizon.year} can be promised with {confidence} confidence."
        return Section("fix", "What can be promised", [line + _why_no_sites(report, fix)], urgent=True)

    options, notes = advice.options, [_why_no_sites(report, fix).strip()]
    terms = [f"A safe deadline is one that is met with {confidence} confidence."]
    chosen = next((option for option in options if option.recommended), None)
    if any(option.add_sites for option in options):
        opening = f"New sites would open on {wording.day(fix.sites_open_on)}"
        if chosen and chosen.add_sites:
            notes.insert(0, f"{opening}{_places(chosen.add_sites, ': ')}.")
        elif advice.decision and not summary.missed_deadline(forecast):
            cheapest = min(one.cost or 0 for one in options if one.add_sites)
            is_dearer = options[0].cost is not None and cheapest >= options[0].cost
            why = "they cost more than they save" if is_dearer else "the case is not yet clear"
            notes.insert(0, f"{opening}. They are not recommended now, as {why}.")
        else:
            notes.insert(0, f"{opening}.")
    if options[0].cost is not None:
        delay = "the delay" if options[0].delay_cost else "nothing for a delay"
        terms.append(f"Costs are those expected from now on: new sites, running all sites, and {delay}.")
        terms.append("They count up to half as far again as the deadline or the likely finish.")
    is_on_track = report.status == "on_track"
    return Section(
        "fix",
        "Options" if is_on_track else "Rescue options",
        table=_options_in_brief(report, advice),
        outro=" ".join(filter(None, notes)),
        charts=_options_chart(report, advice),
        details=[option_table(report, advice), " ".join(terms)],
        urgent=True,
        mailed=not is_on_track or bool(chosen and chosen.changes_sites),
    )


def deadline_actions(report: StudyReport) -> list[str]:
    """Words the decision to take now, and then the tripwire for the next."""
    advice = advice_of(report)
    later = [] if summary.obstacles(report) else [_dependence(report, advice), _tripwire(report, advice)]
    return [*filter(None, [decision_line(report), *later])]


def decision_line(report: StudyReport) -> str:
    """Words the decision that is due, if one is. A tripwire that has tripped leads into it."""
    trip = _result(report, tripped=True)
    if summary.obstacles(report):
        return trip
    return f"{trip} {_decision(report, advice_of(report), has_tripped=bool(trip))}".strip()


def advice_news(report: StudyReport) -> list[str]:
    """Says why the advice has changed, and that a tripwire did not trip."""
    if summary.is_at_a_standstill(report):
        return []
    return [*filter(None, [_change(report), _result(report, tripped=False)])]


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
        return f"Decide whether to {package(enough)}, which would make the deadline safe."
    chosen, steps = next((option for option in options if option.recommended), none), []
    if chosen.changes_sites:
        steps.append(f"{wording.sentence(package(chosen))} now.")
        if abs(chosen.probability_on_time - none.probability_on_time) >= 0.01:
            chance = summary.chance_percent(report, chosen.probability_on_time)
            steps.append(f"The chance on time is then {chance}.")
        if chosen.cost is not None and none.cost is not None:
            steps.append(f"Expected saving: {wording.money(none.cost - chosen.cost, advice.currency, 2)}.")
    if chosen.add_sites:
        steps += ["The deadline must move even so."] * (
            chosen.probability_on_time < advice.thresholds.off_track
        )
    elif report.status == "off_track" or (
        report.status == "at_risk" and (has_tripped or not advice.tripwire)
    ):
        steps.append(_later_deadline(report, advice))
    return " ".join(steps)


def _later_deadline(report: StudyReport, advice: Advice) -> str:
    """Words the extension. One that stands from an earlier report may have become a little less than safe."""
    extension = next((option for option in advice.options if option.extend_months), None)
    if (day := extension.deadline if extension else advice.options[0].safe_deadline) is None:
        return "Reconsider the target."
    outlook = "would be safe"
    if extension and not _is_safe(extension, advice):
        outlook = f"would have a chance of {summary.chance_percent(report, extension.probability_on_time)}"
    return f"Decide on a later deadline: {wording.day(day)} {outlook}."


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
    """Words the tripwire. Its chances date from the day it was set, so they are told only while fresh."""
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
    age, is_passed = (
        (forecast.as_of - wire.set_on).days,
        advised < wire.advised_if_below or chance > wire.on_time_if_above,
    )
    calls_for_nothing = report.status == "off_track" and not wire.add_sites
    if age >= _FRESH_DAYS or (age and is_passed):
        to_go = wording.count(wire.enrolled - forecast.enrolled)
        then = "review the options again" if calls_for_nothing else f"decide then {step}"
        return f"{condition} ({to_go} to go), {then}."
    if wire.advised_if_below > wire.on_time_if_below + 0.02:
        odds = wording.chance(wire.advised_if_below)
        return f"{condition}, the chance on time is {odds} even if you act now. Decide then {step}."
    line = f"{condition}, the chance on time is {wording.chance(wire.on_time_if_below)}."
    if calls_for_nothing:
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
    return f"Until {wording.day(decision.since)} the advice was to {package(old)}, but {why}."


def package(option: Option, *, names_sites: bool = True) -> str:
    """Words what an option buys, such as "add 6 sites and close 3"."""
    if option.extend_months:
        return f"move the deadline to {wording.short_day(option.deadline)}"
    parts = []
    if added := sum(option.add_sites.values()):
        parts.append(f"add {wording.plural(added, 'site')}")
    if (closed := len(option.close_sites)) > (2 if names_sites and not added else 0):
        parts.append(f"close {wording.count(closed) if added else wording.plural(closed, 'idle site')}")
    elif closed:
        named = wording.listing([wording.one_line(site, 40) for site in option.close_sites])
        parts.append(f"close site{'s' * (closed > 1)} {named}")
    return " and ".join(parts) or "change nothing"


def option_table(report: StudyReport, advice: Advice) -> Table:
    beyond = f"after {report.forecast.horizon.year}"

    def row(one: Option) -> Row:
        running = None if one.cost is None else one.cost - (one.opening_cost or 0) - (one.delay_cost or 0)
        return {
            "Option": _name(one),
            "New sites": _places(one.add_sites) or None,
            "Sites closed": ", ".join(one.close_sites) or None,
            Column("Likely finish", wording.short_day, beyond): one.completion["0.5"],
            ON_TIME: _open_chance(one, report),
            Column("Safe deadline", wording.short_day, beyond): one.safe_deadline,
            priced("Extension, if all used", advice): one.extension_cost or None,
            priced("Opening", advice): one.opening_cost,
            priced("Running", advice): running,
            priced("Delay", advice): one.delay_cost,
            priced("In all", advice): one.cost,
        }

    return Table.of("Options", map(row, advice.options), f"options_{report.forecast.as_of}.csv").filled()


def priced(title: str, advice: Advice) -> str:
    return f"{title}, {advice.currency}" if advice.currency else title


def _options_in_brief(report: StudyReport, advice: Advice) -> Table:
    """Dates every option as exactly as the headline is. An extension stands in for the safe deadlines."""
    finish = summary.finish_of(report.forecast)
    needs_safe = summary.missed_deadline(report.forecast) or not advice.options[-1].extend_months
    rows: list[Row] = [
        {
            "Option": _name(one),
            Column("Finish", finish.short, finish.short(None)): one.completion["0.5"],
            Column("On time", wording.probability): _open_chance(one, report),
            "Safe deadline": one.safe_deadline if needs_safe and not one.extend_months else None,
            Column(priced("Cost", advice), wording.money): one.cost,
        }
        for one in advice.options
    ]
    return Table.of("Options in brief", rows).filled(keep_worded=True)


def _options_chart(report: StudyReport, advice: Advice) -> list[Chart]:
    """Draws each package's range of finishes against the deadline. An extension moves no finish."""
    forecast, packages = report.forecast, [one for one in advice.options if not one.extend_months]
    likely = [day for one in packages if (day := one.completion["0.5"])]
    if len(likely) < 2 or forecast.deadline is None:
        return []
    ranges = [[one.completion[at] or forecast.horizon for at in ("0.1", "0.5", "0.9")] for one in packages]
    first = min(forecast.deadline, *(early for early, _, _ in ranges))
    # A remote slow end runs off the edge, and leaves room for the rest.
    last = max(forecast.deadline, *likely)
    last = max(last, min(max(late for *_, late in ranges), last + 2 * (last - first)))
    margin = (last - first) / 12 + dt.timedelta(1)
    marks: list[Mark] = [deadline_rule(forecast.deadline)]
    for row, (option, days) in enumerate(zip(packages, ranges, strict=True)):
        (early, middle, late), y = ordinals(days), -row - 0.8
        marks += [
            Rule("y", y + 0.13, _name(option), "muted"),
            Band([early, late], [y - 0.13] * 2, [y + 0.13] * 2, "inner", "80% range" * (not row)),
            Dots([middle], [y], label="Likely finish" * (not row), large=True),
        ]
    alt = "Chart of each option's finish against the deadline. The table lists the options."
    return [
        Chart(alt, date_axis(first - margin, last + margin), Axis(-len(packages) - 0.2, 0, ()), tuple(marks))
    ]


def _name(option: Option) -> str:
    return wording.sentence(package(option, names_sites=False)) + " (recommended)" * (
        option.recommended and option.changes_sites
    )


def _is_safe(option: Option, advice: Advice) -> bool:
    return advice.fix is not None and option.probability_on_time >= advice.fix.confidence


def _open_chance(option: Option, report: StudyReport) -> float | None:
    has_deadline = option.extend_months or not summary.missed_deadline(report.forecast)
    return report.shown_chance(option.probability_on_time) if has_deadline else None


def _places(sites: dict[str, int], lead: str = "") -> str:
    """Words where new sites go, such as "4 in Poland and 2 in Spain", after `lead`."""
    if ANY_COUNTRY in sites or not sites:
        return ""
    places = [f"{count} in {wording.country_in_text(name)}" for name, count in sites.items()]
    return lead + wording.listing(places, len(places))


def _why_no_sites(report: StudyReport, fix: Fix) -> str:
    options = advice_of(report).options
    if not options or fix.sites_open_on is None or any(option.add_sites for option in options):
        return ""
    likely = report.forecast.completion["0.5"]
    if likely and (likely - fix.sites_open_on).days < _TOO_LATE_DAYS:
        return f" New sites would open on {wording.day(fix.sites_open_on)}, too late to help."
    return " No feasible number of new sites would help."
