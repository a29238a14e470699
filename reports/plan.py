"""Reports a plan, as a page, as a mail and as plain text."""

from collections.abc import Iterator
from dataclasses import replace

from trialpace.records import wording
from trialpace.records.levers import Levers
from trialpace.records.plan import (
    PAST_RATES_CAUTION,
    SLOW_SITE_SUBJECTS,
    Feasibility,
    PlanForecast,
    TrialComparison,
)
from trialpace.records.report import MailContent
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.reports import plan_charts, plan_tables
from trialpace.reports.document import Document, Figure
from trialpace.reports.finish import Finish
from trialpace.reports.labels import Badge
from trialpace.reports.rendering import as_mail, as_page, as_text
from trialpace.reports.section import Detail, Section
from trialpace.reports.sections.checkpoints import plan_checkpoints_section
from trialpace.reports.sections.milestones import milestone_lines
from trialpace.reports.sections.what_if import levers_section

_WAITING = "This study has no export yet, so everything here rests on its plan. The first export replaces it."


def plan_page(plan: PlanForecast, levers: Levers | None = None, *, waiting: bool = False) -> str:
    """Renders a plan's page. `waiting` is for a study that has this plan, and no export yet."""
    document, chance = _document(plan, _method(plan)), plan.uncertain_pace.probability_on_time
    if what_if := levers_section(levers, None if chance is None else wording.probability(chance)):
        document = replace(document, sections=[document.sections[0], what_if, *document.sections[1:]])
    return as_page(replace(document, obstacles=_WAITING) if waiting else document)


def plan_text(plan: PlanForecast) -> str:
    return as_text(_document(plan, Section("notes", "Notes", plan.notes)))


def plan_mail(plan: PlanForecast, study: str) -> MailContent:
    document = _document(plan)
    brief = replace(
        document,
        badges=[Badge("Plan", "\N{WHITE DIAMOND}", "muted")],
        obstacles="No export has arrived yet.",
        sections=[one for one in document.sections if one.id in ("pace", "checkpoints", "as-planned")],
        footer=[f"The full report is in the portfolio, at reports/{study}/latest.html."],
    )
    return as_mail(brief, f"no export yet. {document.headline}")


def _document(plan: PlanForecast, *last: Section) -> Document:
    headline = Finish.of(plan.uncertain_pace.completion, plan.horizon).headline(plan.deadline)
    basis = "If past rates hold" if plan.history and plan.history.used else "If the planned rates hold"
    published = "From here on, figures are the published method's, which takes the rates as known and steady."
    wrong = "Planned rates are usually too high. Each row moves every site's rate by the same share."
    if plan.deadline and any(one.sites_needed is None for one in plan.other_rates):
        wrong += " A dash means that no number of sites within the limits is enough."
    return Document(
        title=plan.title,
        subtitle="Before the first subject",
        headline=headline,
        figures=_figures(plan),
        warnings=plan.warnings,
        chart=plan_charts.enrollment_chart(plan, headline),
        sections=[
            Section("pace", "Allowing for the pace", _allowance(plan)),
            *([plan_checkpoints_section(plan.checkpoints)] if plan.checkpoints else ()),
            Section("as-planned", basis, _as_planned(plan), published),
            Section("rates", "If the rates are wrong", details=[plan_tables.rates_table(plan), wrong]),
            _countries(plan),
            Section("sites", "Sites will differ", _spread(plan), charts=[plan_charts.best_sites_chart(plan)]),
            *(_history(plan, plan.history) if plan.history else ()),
            *last,
        ],
    )


def _figures(plan: PlanForecast) -> list[Figure]:
    figures = [Finish.of(plan.uncertain_pace.completion, plan.horizon).figure()]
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
    line = finish.headline(plan.deadline)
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


def _spread(plan: PlanForecast) -> list[str]:
    sites = plan.performance
    best = wording.percent(sites.subjects_by_best_sites["0.2"])
    return [
        f"By {wording.day(sites.day)}, expect {wording.percent(sites.empty_sites)} of sites to have enrolled "
        f"nobody, and {wording.percent(sites.slow_sites)} no more than {SLOW_SITE_SUBJECTS} subjects.",
        f"The best fifth of sites should bring {best} of subjects.",
        "This much follows from chance and the spread of rates. It is no sign of poor planning.",
    ]


def _countries(plan: PlanForecast) -> Section:
    notes = {
        "Subjects by the deadline are not cut off at the target.": plan.deadline,
        "“Needed” counts sites in the planned proportions.": plan.sites_needed,
        "“Cheapest” counts sites in the cheapest allocation.": plan.cheapest,
    }
    details: list[Detail] = [plan_tables.country_table(plan), " ".join(filter(notes.get, notes))]
    if len(plan.countries) > 1:
        details.append([plan_charts.country_chart(plan, one) for one in plan.countries if one.sites])
    return Section("countries", "Countries", details=details)


def _history(plan: PlanForecast, history: Feasibility) -> Iterator[Section]:
    returning = (
        f"{history.shared_sites:,} of the plan's {wording.plural(plan.sites, 'site')} took part before."
    )
    fits = plan_tables.fits_table(history), "Errors are standard errors.", plan_charts.ellipse_charts(history)
    yield Section("history", "What past trials say", [returning], details=fits)
    taken = f"new sites as “{plan_tables.ASSUMPTIONS[history.unshared]}”"
    if history.shared_sites:
        taken = f"returning sites as “{plan_tables.ASSUMPTIONS[history.shared]}” and {taken}"
    use = f"For groups that give no rate, this report takes {taken}." if history.used else PAST_RATES_CAUTION
    key = (
        "“Like” sites differ from each other as those past sites did. “Mean” gives every new site one rate. "
        "“Those leaving” are the past sites that are not in this plan."
    )
    details = plan_tables.assumptions_table(history), key
    yield Section("assumptions", "The finish, with all rates from history", [use], details=details)
    for at, pair in enumerate(history.comparisons):
        charts = [plan_charts.comparison_chart(pair)] if pair.regression else []
        yield Section(f"pair-{at}", f"{pair.first} against {pair.second}", _pair_lines(pair), charts=charts)


def _method(plan: PlanForecast) -> Section:
    count = plan.at_deadline
    moments = f", which are {count.mean:,.1f} and {count.variance:,.1f} at the deadline" if count else ""
    method = (
        "Each site enrolls as a Poisson process from its opening, at a rate drawn from its group's gamma "
        "distribution. In closed form, the total is taken as negative binomial with the exact mean and "
        f"variance{moments}. {plan.simulated.runs:,} simulated trials check it. The summary multiplies all "
        "rates by paths of the pace from the forecaster of running studies. "
        f"“Later” is after {wording.day(plan.horizon)}."
    )
    details = method, plan_tables.methods_table(plan)
    return Section("appendix", "Method and assumptions", plan.notes, details=details)


def _pair_lines(pair: TrialComparison) -> list[str]:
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
