"""Reports a plan, as a page, as a mail and as plain text."""

from trialpace.records import wording
from trialpace.records.plan import (
    PAST_RATES_CAUTION,
    SLOW_SITE_SUBJECTS,
    PlanForecast,
    Timing,
    TrialComparison,
)
from trialpace.records.report import MailContent
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.reports import plan_charts, plan_tables
from trialpace.reports.finish import Finish, against_deadline
from trialpace.reports.rendering import render, render_mail
from trialpace.reports.sections.milestones import milestone_lines
from trialpace.reports.summary import Figure
from trialpace.reports.table import text_table


def plan_page(plan: PlanForecast, *, waiting: bool = False) -> str:
    """Renders a plan's page. `waiting` is for a study that has this plan, and no export yet."""
    chart = plan_charts.enrollment_chart(plan, plan_headline(plan))
    return render("plan.html", **_summary(plan), waiting=waiting, fan=chart, charts=plan_charts)


def plan_text(plan: PlanForecast) -> str:
    return render("plan.txt", **_summary(plan), text_table=text_table).rstrip()


def plan_mail(plan: PlanForecast, study: str) -> MailContent:
    subject = f"[Plan] {wording.one_line(plan.title, 60)}: no export yet. {plan_headline(plan)}"
    chart = plan_charts.enrollment_chart(plan, plan_headline(plan))
    return render_mail("plan_mail", subject, chart, **_summary(plan), study=study)


def plan_headline(plan: PlanForecast) -> str:
    return _finish(plan, plan.uncertain_pace)


def _finish(plan: PlanForecast, timing: Timing) -> str:
    finish = Finish.of(timing.completion, plan.horizon)
    if finish.likely is None:
        return f"The target is unlikely to be reached by {plan.horizon.year}."
    lateness = against_deadline(finish.likely, plan.deadline)
    return f"Likely to finish around {finish.long(finish.likely)}{lateness}."


def _summary(plan: PlanForecast) -> dict[str, object]:
    return {
        "plan": plan,
        "headline": plan_headline(plan),
        "figures": _figures(plan),
        "allowance": _allowance(plan),
        "basis": _basis(plan),
        "as_planned": _as_planned(plan),
        "performance": _performance(plan),
        "comparison_lines": _comparison_lines,
        "caution": PAST_RATES_CAUTION,
        "tables": plan_tables,
    }


def _figures(plan: PlanForecast) -> list[Figure]:
    finish = Finish.of(plan.uncertain_pace.completion, plan.horizon)
    likely = wording.sentence(finish.short(finish.likely))
    figures = [Figure("Likely finish", likely, f"80% range: {finish.range}" if finish.early else "")]
    if (chance := plan.uncertain_pace.probability_on_time) is not None:
        deadline = f"Deadline: {wording.short_day(plan.deadline)}"
        figures.append(Figure("Chance on time", wording.probability(chance), deadline))
    sites = f"{wording.plural(plan.sites, 'site')}, from {wording.short_day(plan.start)}"
    return [*figures, Figure("Target", wording.count(plan.target), sites)]


def _allowance(plan: PlanForecast) -> list[str]:
    why = (
        "Real rates often turn out half or double those expected, and the pace changes on the way. The range "
        "allows for that, and will narrow once subjects enroll."
    )
    milestones = milestone_lines(plan.milestones, plan.horizon, plan.target)
    return [why, *_sites_needed(plan, plan.uncertain_pace.sites_needed), *milestones]


def _basis(plan: PlanForecast) -> str:
    return "If past rates hold" if plan.history and plan.history.used else "If the planned rates hold"


def _sites_needed(plan: PlanForecast, needed: int | None) -> list[str]:
    if plan.deadline is None:
        return []
    goal = f"a chance of {100 * plan.confidence:g}% to finish on time"
    if needed is None:
        return [f"In the planned proportions and limits, no number of sites gives {goal}."]
    more = needed - plan.sites
    gap = (
        f"{wording.count(abs(more))} {'more' if more > 0 else 'fewer'} than planned" if more else "as planned"
    )
    return [f"It takes {wording.plural(needed, 'site')} for {goal}: {gap}."]


def _as_planned(plan: PlanForecast) -> list[str]:
    """Words the answer of the published method, which takes the rates as known."""
    finish = Finish.of(plan.completion, plan.horizon)
    line = _finish(plan, plan)
    if finish.early:
        line += f" 80% range: {finish.range}."
    if plan.probability_on_time is not None:
        line += f" Chance on time: {wording.probability(plan.probability_on_time)}."
    lines = [line, *_sites_needed(plan, plan.sites_needed)]
    if cheapest := plan.cheapest:
        lines.append(
            f"The cheapest way to that chance has {wording.plural(sum(cheapest.sites), 'site')} and costs "
            f"{wording.number(cheapest.cost)}. The plan as it stands costs {wording.number(plan.cost)}."
        )
    elif plan.cost is not None:
        lines.append(f"No allocation within the limits does. The plan costs {wording.number(plan.cost)}.")
    return lines


def _performance(plan: PlanForecast) -> list[str]:
    sites = plan.performance
    best = wording.percent(sites.subjects_by_best_sites["0.2"])
    return [
        f"By {wording.day(sites.day)}, expect {wording.percent(sites.empty_sites)} of sites to have enrolled "
        f"nobody, and {wording.percent(sites.slow_sites)} no more than {SLOW_SITE_SUBJECTS} subjects.",
        f"The best fifth of sites should bring {best} of subjects.",
    ]


def _comparison_lines(pair: TrialComparison) -> list[str]:
    lines = [
        f"Wald tests, {name}: p-value {wording.p_value(test.p_mean)} for equal mean rates"
        + ("." if test.p_shape is None else f", {wording.p_value(test.p_shape)} for equal shapes.")
        for name, test in (("all sites", pair.all_sites), ("shared sites", pair.shared_sites))
        if test
    ]
    shared = f"{wording.plural(len(pair.rates_per_day), 'site')} took part in both"
    if line := pair.regression:
        shared += (
            f". Rates a month, second on first: slope {line.slope:.2f}, "
            f"intercept {line.intercept * DAYS_PER_MONTH:.2f}, correlation {line.correlation:.2f}"
        )
    return [*lines, f"{shared}."]
