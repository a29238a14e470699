"""Words the checkpoints of a study or a plan: their chances, what a go needs, and their results."""

from collections.abc import Sequence

from trialpace.records import wording
from trialpace.records.checkpoints import HOPELESS_RATIO, CheckpointForecast, MeasureForecast
from trialpace.records.report import StudyReport, advice_of
from trialpace.records.settings.checkpoints import Measure
from trialpace.records.status import FINAL
from trialpace.reports import summary
from trialpace.reports.document import Detail, Section
from trialpace.reports.table import Column, Row, Table

_NEAR_DAYS, _NEWS_DAYS = 90, 28
"""The mail tells of a checkpoint for so long before its day, and of the result for so long after."""
_OFTEN = 0.2
_MEASURES: dict[Measure, str] = {
    "subjects": "Subjects",
    "sites_open": "Sites open",
    "per_site_month": "Subjects per site-month",
}
_RULE = (
    "A go needs every measure, and one is enough to stop. A trial that has reached its target gets a go. "
    "Low and high bound the 80% range."
)


def checkpoints_section(report: StudyReport) -> Section | None:
    if not report.checkpoints:
        return None
    lines = [checkpoint_line(one, report) for one in report.checkpoints]
    notes: list[Detail] = [checkpoint_table(report.checkpoints), _RULE, _also_open(report)]
    needs_sites = any(one.needed and one.needed.sites for one in report.checkpoints)
    guess = "How many sites will open is a guess: set planned_sites." * (
        needs_sites and report.forecast.guesses_sites
    )
    # The mail has those in doubt on its first screen.
    if news := [_line(one, report) for one in _news(report) if not _is_in_doubt(one, report)]:
        return Section("checkpoints", "Checkpoints", news, outro=guess, details=[*lines, *notes])
    return Section("checkpoints", "Checkpoints", lines, outro=guess, details=notes, mailed=False)


def _also_open(report: StudyReport) -> str:
    """Says why a funder counts more sites than the summary, which has only those that can enroll today."""
    counts = (one.measures.get("sites_open") for one in report.checkpoints if not one.result)
    more = max((round(one.value or 0) - report.forecast.sites_open for one in counts if one), default=0)
    return (
        f"Sites open are the summary's {wording.count(report.forecast.sites_open)}, and "
        f"{wording.count(more)} more that {'is' if more == 1 else 'are'} full or so far only screening."
    ) * (more > 0)


def checkpoint_line(one: CheckpointForecast, report: StudyReport) -> str:
    """Words a checkpoint in full, with the chance on time after each outcome."""
    return f"{_line(one, report)} {_afterwards(one)}".rstrip()


def checkpoint_concern(report: StudyReport) -> str:
    """Words a go that has just been missed, and the next one that is in doubt."""
    return " ".join(_line(one, report) for one in _news(report) if _is_in_doubt(one, report))


def plan_checkpoints_section(checkpoints: Sequence[CheckpointForecast]) -> Section:
    lines = [" ".join(filter(None, (_outlook(one), _afterwards(one), _mistakes(one)))) for one in checkpoints]
    hopeless = f" A hopeless trial would take over {HOPELESS_RATIO:g} times as long as the deadline allows."
    hopeless *= any(one.go_if_hopeless is not None for one in checkpoints)
    table = checkpoint_table(checkpoints).without("Reached")
    return Section("checkpoints", "Checkpoints", lines, details=[table, _RULE + hopeless])


def checkpoint_table(checkpoints: Sequence[CheckpointForecast]) -> Table:
    rows: list[Row] = []
    for one in checkpoints:
        named: Row = {"Checkpoint": one.name, Column("By", wording.short_day, wide_only=True): one.by}
        for name, own in one.measures.items():
            rows.append({**named, "Measure": _MEASURES[name], **_figures(own), **_outcome(own, one)})
        if len(one.measures) > 1:
            rows.append({**named, "Measure": "All together", **_outcome(one, one)})
    return Table.of("Checkpoints", rows, "checkpoints.csv").filled()


def _figures(own: MeasureForecast) -> Row:
    ahead = own.quantiles or {}
    return {
        Column("Go from", wording.number): own.limits.go,
        Column("Stop under", wording.number): own.limits.stop,
        Column("Reached", wording.number): own.value,
        Column("Likely", wording.number): ahead.get("0.5"),
        Column("Low", wording.number, wide_only=True): ahead.get("0.1"),
        Column("High", wording.number, wide_only=True): ahead.get("0.9"),
    }


def _outcome(own: CheckpointForecast | MeasureForecast, of: CheckpointForecast) -> Row:
    may_stop = of.can_stop and not of.result
    return {
        Column("Go", wording.probability): None if of.result else own.go,
        Column("Amend", wording.probability, wide_only=True): own.amend if may_stop else None,
        Column("Stop", wording.probability): own.stop if may_stop else None,
        "Result": wording.sentence(_word(own.result, of)) if of.result and own.result else None,
    }


def _word(result: str, of: CheckpointForecast) -> str:
    return result if of.can_stop else "met" if result == "go" else "missed"


def _is_in_doubt(one: CheckpointForecast, report: StudyReport) -> bool:
    return one.go is not None and one.go < advice_of(report).thresholds.on_track


def _news(report: StudyReport) -> list[CheckpointForecast]:
    """Picks a result that is still fresh, and the first checkpoint to come that is in doubt or else near."""
    today, checkpoints = report.forecast.as_of, report.checkpoints * (report.forecast.state not in FINAL)
    fresh = [one for one in checkpoints if one.result and (today - one.by).days < _NEWS_DAYS]
    coming = [one for one in checkpoints if one.by > today]
    doubtful = [one for one in coming if _is_in_doubt(one, report)]
    near = [one for one in coming if (one.by - today).days <= _NEAR_DAYS]
    return sorted(fresh, key=lambda one: (one.go, today - one.by))[:1] + (doubtful or near)[:1]


def _line(one: CheckpointForecast, report: StudyReport) -> str:
    assumes = one.go is not None and not one.result and summary.is_at_a_standstill(report)
    return _outlook(one) + " This assumes that enrollment resumes." * assumes


def _outlook(one: CheckpointForecast) -> str:
    """Words a checkpoint's result, or else its chances and what it needs."""
    name = f"{wording.one_line(one.name)}, {wording.day(one.by)}"
    if one.result:
        return f"{name}: {_result(one, one.result)}"
    go, amend, stop = map(wording.probability, (one.go, one.amend, one.stop))
    chances = (
        f"chance of go {go}, amend {amend}, stop {stop}" if one.can_stop else f"chance of meeting it {go}"
    )
    return f"{name}: {f'no forecast, since {one.problem}' if one.problem else chances}.{_needs(one)}"


def _result(one: CheckpointForecast, result: str) -> str:
    if not any(own.result for own in one.measures.values()):
        return f"{_word(result, one)}, since the target was reached in time for it."
    deciding = [_against(name, own) for name, own in one.measures.items() if own.result == result]
    said = f"the thresholds say {result}" if one.can_stop else _word(result, one)
    late = " Subjects who are not yet entered may still change that." * one.is_provisional
    return f"{said}, with {wording.listing(deciding)}.{late}"


def _against(name: Measure, own: MeasureForecast) -> str:
    """Words a value beside its threshold, with the digits that it takes to tell them apart."""
    value, is_stop = own.value or 0, own.result == "stop"
    limit = (own.limits.stop or 0) if is_stop else own.limits.go
    digits = next((n for n in range(3, 9) if own.result == "go" or float(f"{value:.{n}g}") < limit), 9)
    amount = {
        "subjects": wording.plural(round(value), "subject"),
        "sites_open": f"{wording.plural(round(value), 'site')} open",
        "per_site_month": f"{wording.number(value, digits)} per site-month",
    }[name]
    return f"{amount} ({'stop under' if is_stop else 'needed:'} {wording.number(limit, 6)})"


def _needs(one: CheckpointForecast) -> str:
    if (needed := one.needed) is None:
        return ""
    more, own = "more " * any(each.value for each in one.measures.values()), one.measures.get("subjects")
    is_exact = own and own.limits.go == (own.value or 0) + needed.subjects
    subjects = "about " * (not is_exact) + wording.plural(needed.subjects, f"{more}subject")
    subjects += f" ({wording.rate(needed.per_month)} a month)" * (needed.per_month < needed.subjects)
    sites = wording.plural(needed.sites, f"{more}site")
    parts = [subjects] * bool(needed.subjects) + [sites] * bool(needed.sites)
    return f" {'A go' if one.can_stop else 'That'} needs {wording.listing(parts)}." * bool(parts)


def _afterwards(one: CheckpointForecast) -> str:
    """Words the chance on time after each outcome that enough futures have."""
    after = {"after a go": one.on_time_if_go, "after an amend": one.on_time_if_amend}
    if not one.can_stop:
        after = dict(zip(("if it is met", "if it is missed"), after.values(), strict=True))
    after["if it went on after a stop"] = one.on_time_if_stop
    known = [f"{wording.probability(chance)} {when}" for when, chance in after.items() if chance is not None]
    return f"The chance of finishing on time is {wording.listing(known)}." if len(known) > 1 else ""


def _mistakes(one: CheckpointForecast) -> str:
    """Says how well the thresholds tell a feasible trial from a hopeless one."""
    stopped, passed = one.stop_if_on_time if one.can_stop else None, one.go_if_hopeless
    mistakes = {"stop {} of trials that would finish on time": stopped, "pass {} of hopeless trials": passed}
    parts = [words.format(wording.probability(rate)) for words, rate in mistakes.items() if rate is not None]
    is_harsh, is_lenient = (stopped or 0) > _OFTEN, (passed or 0) > _OFTEN
    advice = {
        (True, True): " They tell the two apart poorly: try a later day, or other measures.",
        (True, False): " That stops many sound trials: lower the thresholds for a stop.",
        (False, True): " That passes many hopeless trials: raise the thresholds for a go.",
    }.get((is_harsh, is_lenient), "")
    return f"These thresholds {wording.listing(parts)}.{advice}" * bool(parts)
