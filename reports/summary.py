"""What a study lead reads first. The page, the mail and the terminal all say it in these words."""

from dataclasses import dataclass

from trialpace.records.homogeneity import Homogeneity
from trialpace.records.projection import Projection
from trialpace.reports import wording
from trialpace.reports.finish import Finish, against_deadline


@dataclass(frozen=True)
class Figure:
    label: str
    value: str
    note: str = ""


def finish_of(projection: Projection) -> Finish:
    return Finish.of(projection.completion, projection.horizon)


def has_sites(projection: Projection) -> bool:
    return bool(projection.sites or projection.sites_open)


def missed_deadline(projection: Projection) -> bool:
    deadline = projection.deadline
    return projection.state != "complete" and deadline is not None and deadline <= projection.as_of


def headline(projection: Projection) -> str:
    finish, deadline = finish_of(projection), projection.deadline
    target = f"the target of {wording.count(projection.target)}"
    if projection.state == "complete":
        day = finish.likely or projection.as_of
        return f"Reached {target} on {wording.day(day)}{against_deadline(day, deadline)}."
    missed = f"The deadline passed on {wording.day(deadline)}. " if missed_deadline(projection) else ""
    if projection.state == "too_few_data":
        if projection.enrolled == 0:
            return f"{missed}Nobody is enrolled yet, so there is no forecast."
        return f"{missed}There is too little data for a forecast yet."
    if finish.likely is None:
        return f"{missed}As things are going, {target} is unlikely to be reached by {finish.horizon.year}."
    lateness = against_deadline(finish.likely, deadline)
    if missed:
        lateness = lateness.replace("after the deadline", "late")
    return f"{missed}Likely to finish around {finish.long(finish.likely)}{lateness}."


def key_figures(projection: Projection) -> list[Figure]:
    finish, deadline = finish_of(projection), wording.short_day(projection.deadline)
    figures = []
    if projection.state == "complete":
        figures.append(Figure("Finished", wording.short_day(finish.likely)))
    elif projection.state == "forecast":
        note = f"80% range: {finish.range}" if finish.early else ""
        figures.append(Figure("Likely finish", wording.sentence(finish.short(finish.likely)), note))
    if missed_deadline(projection):
        figures.append(Figure("Deadline", "Missed", f"It was {deadline}"))
    elif projection.state == "forecast" and projection.probability_on_time is not None:
        odds = wording.sentence(wording.chance(projection.probability_on_time))
        figures.append(Figure("Chance on time", odds, f"Deadline: {deadline}"))
    elif projection.deadline:
        figures.append(Figure("Deadline", deadline))
    return [*figures, Figure("Enrolled", enrolled_of_target(projection), _progress(projection))]


def enrolled_of_target(projection: Projection) -> str:
    return f"{wording.count(projection.enrolled)} of {wording.count(projection.target)}"


def _progress(projection: Projection) -> str:
    share = f"{wording.percent(projection.enrolled / projection.target)} of target"
    if not projection.sites_open or projection.state == "complete":
        return share
    if projection.planned_sites and projection.planned_sites > projection.sites_open:
        return f"{share}; {wording.count(projection.sites_open)} of {projection.planned_sites:,} sites open"
    return f"{share}; {wording.plural(projection.sites_open, 'site')} open"


def pace_lines(projection: Projection) -> list[str]:
    """The pace of the same sites, then that of the whole study: new sites can hide a slowdown."""
    test, sites = projection.homogeneity, has_sites(projection)
    if projection.state != "forecast":
        return []
    if test.verdict == "too_few_data":
        return ["There is too little data to tell whether the pace has changed."]
    lines = [_same_sites(test, " at sites that were already open" if sites else "")]
    if sites and test.total_ratio is not None and test.later and test.earlier:
        days = (test.later.end - test.later.start).days + 1
        lines.append(
            f"The study's total pace, new sites included, is {wording.ratio_change(test.total_ratio)} "
            f"in the last {wording.span(days).removeprefix('1 ')}."
        )
    for verdict, word in (("slowing", "Slowing"), ("rising", "Picking up")):
        names = [each.country for each in projection.countries if each.homogeneity.verdict == verdict]
        if names and len(projection.countries) > 1:
            lines.append(f"{word} in {wording.listing([wording.one_line(name, 60) for name in names])}.")
    return lines


def _same_sites(test: Homogeneity, where: str) -> str:
    if test.verdict == "steady":
        return f"No clear change of pace{where}."
    ratio = test.rate_ratio.estimate if test.rate_ratio else None
    size = "" if ratio is None else f": {wording.ratio_change(ratio)}"
    since = f" since around {wording.month(test.changed_around)}" if test.changed_around else ""
    return f"Recruitment has {'slowed' if test.verdict == 'slowing' else 'picked up'}{where}{size}{since}."


def if_pace_holds(projection: Projection) -> list[str]:
    if projection.if_pace_holds is None or projection.state != "forecast":
        return []
    day = projection.if_pace_holds.completion.get("0.5")
    if day is None:
        return [f"If today's pace holds, the target is not reached by {projection.horizon.year}."]
    return [f"If today's pace holds, the study finishes around {finish_of(projection).long(day)}."]
