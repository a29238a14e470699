"""Words the rescue options, and the date that can be promised."""

from trialpace.records import wording
from trialpace.records.advice import ANY_COUNTRY, Advice, Fix, Option
from trialpace.records.report import StudyReport, advice_of
from trialpace.reports import summary
from trialpace.reports.finish import Finish
from trialpace.reports.section import Section
from trialpace.reports.table import Column, Table

_TOO_LATE_DAYS = 60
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

    intro = f"A safe deadline is one that is met with {confidence} confidence."
    if any(option.add_sites for option in advice.options):
        intro = f"New sites would open on {wording.day(fix.sites_open_on)}. {intro}"
    notes = []
    if not summary.missed_deadline(forecast) and not any(_is_enough(one, fix) for one in advice.options):
        notes.append("None of these makes today's deadline safe.")
    if advice.options[0].cost is not None:
        delay = "the delay" if advice.options[0].delay_cost else "nothing for a delay"
        notes.append(f"Costs are those expected from now on: new sites, running all sites, and {delay}.")
    return Section(
        "fix",
        "What would make it safer" if report.status == "on_track" else "Rescue options",
        [_line(option, report, advice, fix) for option in advice.options],
        intro,
        [option_table(report, advice)],
        " ".join(notes) + _why_no_sites(report, fix),
        urgent=True,
    )


def decision(report: StudyReport) -> str:
    """Words the one decision to take about a deadline that is in doubt. It is empty where there is none."""
    advice = report.advice
    if advice is None or (fix := advice.fix) is None or not advice.options or summary.obstacles(report):
        return ""
    forecast = report.forecast
    is_young = forecast.enrolled < _YOUNG_SHARE * forecast.target
    if is_young and forecast.guesses_sites and report.status != "on_track":
        return "Say how many sites are planned (planned_sites) before you decide: this forecast only guesses."
    chosen = next((option for option in advice.options if option.recommended), None)
    if chosen and (chosen.add_sites or chosen.close_sites):
        saving = wording.money((advice.options[0].cost or 0) - (chosen.cost or 0), advice.currency, 2)
        return (
            f"Decide on the least costly option: {package(chosen, places=False)}. Expected saving: {saving}."
        )
    if report.status == "on_track":
        return ""
    if enough := next((one for one in advice.options if _is_enough(one, fix) and not chosen), None):
        return f"Decide whether to {package(enough, places=False)}, which would make the deadline safe."
    has_choice = len(advice.options) > 1 and not chosen
    if fix.safe_deadline is None:
        return f"Reconsider the target{', and decide whether to add sites' * has_choice}."
    if advice.options[0].probability_on_time >= 0.5:
        return f"Allow for a slip to {wording.day(fix.safe_deadline)}, which would be a safe deadline."
    if has_choice:
        return "Decide on a later deadline, and on whether to add sites."
    return f"Decide on a later deadline: {wording.day(fix.safe_deadline)} would be safe."


def package(option: Option, *, places: bool = True) -> str:
    """Words what an option buys, such as "add 6 sites (4 in Poland and 2 in Spain) and close 3"."""
    parts = []
    if added := sum(option.add_sites.values()):
        parts.append(f"add {wording.plural(added, 'site')}{_places(option.add_sites) * places}")
    if (closed := len(option.close_sites)) > 2:
        parts.append(f"close {wording.count(closed)}{' sites' * (not added)}")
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
        *(Column(f"{name}{unit}", wording.count) for name in ("Opening", "Delay", "In all")),
    )
    rows = [
        [
            *(wording.sentence(package(one)), ", ".join(one.close_sites) or None, one.completion["0.5"]),
            None if summary.missed_deadline(report.forecast) else one.probability_on_time,
            *(one.safe_deadline, one.opening_cost, one.delay_cost, one.cost),
        ]
        for one in advice.options
    ]
    return Table("Options", columns, rows, f"options_{report.forecast.as_of}.csv").filled()


def _is_enough(option: Option, fix: Fix) -> bool:
    return option.probability_on_time >= fix.confidence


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


def _line(option: Option, report: StudyReport, advice: Advice, fix: Fix) -> str:
    finish = Finish.of(option.completion, report.forecast.horizon)
    # All are dated as exactly as the headline is, so that they compare.
    likely = summary.finish_of(report.forecast).short(finish.likely)
    parts = [f"finish {'around ' * bool(finish.likely)}{likely}"]
    if not summary.missed_deadline(report.forecast):
        parts.append(f"chance on time {summary.chance_percent(report, option.probability_on_time)}")
    if option.safe_deadline and not _is_enough(option, fix):
        parts.append(f"safe deadline {wording.short_day(option.safe_deadline)}")
    if option.cost is not None:
        parts.append(f"cost {wording.money(option.cost, advice.currency)}")
    line = f"{wording.sentence(package(option))}: {'; '.join(parts)}."
    return f"{line} Recommended: it costs least." if option.recommended else line


def _why_no_sites(report: StudyReport, fix: Fix) -> str:
    options = advice_of(report).options
    if not options or fix.sites_open_on is None or any(option.add_sites for option in options):
        return ""
    likely = report.forecast.completion["0.5"]
    if likely and (likely - fix.sites_open_on).days < _TOO_LATE_DAYS:
        return f" New sites would open on {wording.day(fix.sites_open_on)}, too late to help."
    return " No feasible number of new sites would help."
