"""Words the holds whose end is not known, and whether the pace jumped at a declared break."""

from trialpace.records import wording
from trialpace.records.forecast import BreakCheck, HoldForecast
from trialpace.records.homogeneity import Period
from trialpace.records.report import StudyReport
from trialpace.reports.section import Section


def holds_section(report: StudyReport) -> Section | None:
    forecast = report.forecast
    lines = [_hold_line(hold, begun=hold.start <= forecast.as_of) for hold in forecast.holds]
    return Section("holds", "Holds", lines, urgent=True) if lines else None


def breaks_section(report: StudyReport) -> Section | None:
    checks = report.forecast.breaks
    if not checks:
        return None
    details = [
        f"{wording.day(check.day)}: {_days(check.after)} against {_days(check.before)}, each site compared "
        f"with itself. Ratio {wording.number(ratio.estimate)}; 90% interval {wording.number(ratio.low)} "
        f"{'or more' if ratio.high is None else 'to ' + wording.number(ratio.high)}."
        for check in checks
        if check.before and check.after and (ratio := check.rate_ratio)
    ]
    return Section("breaks", "Declared changes", [_break_line(check) for check in checks], details=details)


def _days(period: Period) -> str:
    return f"{wording.short_day(period.start)} to {wording.short_day(period.end)}"


def _hold_line(hold: HoldForecast, *, begun: bool) -> str:
    reason = f" ({wording.one_line(hold.reason, 120)})" if hold.reason else ""
    restart = f"between {wording.day(hold.earliest_restart)} and {wording.day(hold.latest_restart)}"
    if hold.earliest_restart == hold.latest_restart:
        restart = f"on {wording.day(hold.latest_restart)}"
    line = (
        f"Hold {wording.place(hold.countries, hold.sites)} {'since' if begun else 'from'} "
        f"{wording.day(hold.start)}{reason}. "
        f"{'No restart date is given, so the' if hold.assumed else 'The'} "
        f"forecast assumes a restart {restart}."
    )
    if hold.days_per_month is None:
        return line
    cost = f"about {wording.plural(hold.days_per_month, 'day')}" if hold.days_per_month else "less than a day"
    return f"{line} Each further month delays the finish by {cost}."


def _break_line(check: BreakCheck) -> str:
    change = f"the change of {wording.day(check.day)}"
    if check.verdict == "to_come":
        return f"The effect of {change} will show only after that day."
    if check.verdict == "too_few_data":
        return f"There is too little data to tell whether the pace moved with {change}."
    if check.verdict == "no_clear_change":
        return f"The pace shows no clear jump after {change}."
    ratio = check.rate_ratio.estimate if check.rate_ratio else None
    size = "" if ratio is None else f": {wording.ratio_change(ratio)}"
    return f"The pace {check.verdict} after {change}{size}."
