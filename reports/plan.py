"""Reports a plan, as a page, as a mail and as plain text."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from trialpace.records import wording
from trialpace.records.forecast import FanPoint
from trialpace.records.levers import Levers
from trialpace.records.plan import (
    PAST_RATES_CAUTION,
    SLOW_SITE_SUBJECTS,
    CountryPlan,
    Feasibility,
    PastFit,
    PlanForecast,
    RateFit,
    Timing,
    TrialComparison,
)
from trialpace.records.report import MailContent
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.reports.chart import (
    Band,
    Chart,
    Dots,
    Line,
    Mark,
    Rule,
    Tone,
    date_axis,
    number_axis,
    ordinals,
)
from trialpace.reports.document import Detail, Document, Figure, Section
from trialpace.reports.fan_chart import HEADROOM, deadline_rule, fan_marks, target_rule
from trialpace.reports.finish import Finish
from trialpace.reports.labels import Badge
from trialpace.reports.rendering import as_mail, as_page, as_text
from trialpace.reports.sections.checkpoints import plan_checkpoints_section
from trialpace.reports.sections.milestones import milestone_lines
from trialpace.reports.sections.sites import best_sites_chart
from trialpace.reports.sections.what_if import levers_section
from trialpace.reports.summary import chance_figure
from trialpace.reports.table import Column, Row, Table, Value

_WAITING = "This study has no export yet, so everything here rests on its plan. The first export replaces it."
_ASSUMPTIONS = {
    "S1": "Own past rate",
    "S2(g)": "Like all past sites",
    "S2(s)": "Like those returning",
    "U1(g)": "Mean of all",
    "U1(u)": "Mean of those leaving",
    "U2": "Like all past sites",
    "U3(L)": "Like the slowest third",
    "U3(M)": "Like the middle third",
    "U3(H)": "Like the fastest third",
}
_TONES: tuple[Tone, ...] = ("accent", "second", "good", "warn", "bad", "ink")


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
        chart=_enrollment_chart(plan, headline),
        sections=[
            Section("pace", "Allowing for the pace", _allowance(plan)),
            *([plan_checkpoints_section(plan.checkpoints)] if plan.checkpoints else ()),
            Section("as-planned", basis, _as_planned(plan), published),
            Section("rates", "If the rates are wrong", details=[_rates_table(plan), wrong]),
            _countries(plan),
            Section("sites", "Sites will differ", _spread(plan), charts=[_shares_chart(plan)]),
            *(_history(plan, plan.history) if plan.history else ()),
            *last,
        ],
    )


def _figures(plan: PlanForecast) -> list[Figure]:
    figures = [Finish.of(plan.uncertain_pace.completion, plan.horizon).figure()]
    if (chance := plan.uncertain_pace.probability_on_time) is not None:
        figures.append(chance_figure(wording.probability(chance), plan.deadline))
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
    details: list[Detail] = [_country_table(plan), " ".join(filter(notes.get, notes))]
    if len(plan.countries) > 1:
        details.append([_country_chart(plan, one) for one in plan.countries if one.sites])
    return Section("countries", "Countries", details=details)


def _history(plan: PlanForecast, history: Feasibility) -> Iterator[Section]:
    returning = (
        f"{history.shared_sites:,} of the plan's {wording.plural(plan.sites, 'site')} took part before."
    )
    fits = _fits_table(history), "Errors are standard errors.", _ellipse_charts(history)
    yield Section("history", "What past trials say", [returning], details=fits)
    taken = f"new sites as “{_ASSUMPTIONS[history.unshared]}”"
    if history.shared_sites:
        taken = f"returning sites as “{_ASSUMPTIONS[history.shared]}” and {taken}"
    use = f"For groups that give no rate, this report takes {taken}." if history.used else PAST_RATES_CAUTION
    key = (
        "“Like” sites differ from each other as those past sites did. “Mean” gives every new site one rate. "
        "“Those leaving” are the past sites that are not in this plan."
    )
    details = _assumptions_table(history), key
    yield Section("assumptions", "The finish, with all rates from history", [use], details=details)
    for at, pair in enumerate(history.comparisons):
        charts = [_comparison_chart(pair)] if pair.regression else []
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
    details = method, _methods_table(plan)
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


def _country_name(country: CountryPlan) -> str:
    return wording.country(country.country) if country.country else "No country"


def _country_table(plan: PlanForecast) -> Table:
    rows: list[Row] = [
        {
            "Country": _country_name(one),
            "Sites": one.sites,
            Column("Rate a month", wording.number, wide_only=True): one.rate_per_month,
            "By deadline": one.at_deadline.median if one.at_deadline else None,
            Column("5%", wording.count, wide_only=True): one.at_deadline.low if one.at_deadline else None,
            Column("95%", wording.count, wide_only=True): one.at_deadline.high if one.at_deadline else None,
            "Needed": one.sites_needed,
            "Cheapest": one.cheapest_sites,
        }
        for one in plan.countries
    ]
    return Table.of("Countries", rows, "countries.csv").filled()


def _rates_table(plan: PlanForecast) -> Table:
    rows: list[Row] = [
        {
            "Rates": "As planned" if one.factor == 1 else wording.percent_off(one.factor, "higher", "lower"),
            **_timing(one),
            "Sites needed": one.sites_needed,
        }
        for one in plan.other_rates
    ]
    return Table.of("If the rates are wrong", rows).filled(keep_worded=True)


def _methods_table(plan: PlanForecast) -> Table:
    methods = {"Closed form": plan.closed_form, "Simulation": plan.simulated}
    rows: list[Row] = [{"Method": name, **_timing(timing)} for name, timing in methods.items()]
    return Table.of("The finish by each method", rows).filled(keep_worded=True)


def _fits(history: Feasibility) -> list[PastFit]:
    """Lists the fit to each past trial, to all of them, and to the returning sites."""
    fits = list(history.trials)
    if len(fits) > 1:
        fits.append(PastFit(name="All trials", sites=sum(one.sites for one in fits), fit=history.fit))
    if history.shared_sites:
        fits.append(PastFit(name="Returning sites", sites=history.shared_sites, fit=history.shared_fit))
    return fits


def _fits_table(history: Feasibility) -> Table:
    titles = ("Rate a month", "Its error", "Shape", "Its error")
    columns = [
        Column("Trial"),
        Column("Sites", wording.count),
        *(Column(one, wording.number) for one in titles),
    ]
    return Table(
        "Fits to past trials", columns, [[one.name, one.sites, *_fit(one.fit)] for one in _fits(history)]
    )


def _assumptions_table(history: Feasibility) -> Table:
    rows: list[Row] = [
        {
            "Returning sites": _ASSUMPTIONS[one.shared] if history.shared_sites else None,
            "New sites": _ASSUMPTIONS[one.unshared],
            **_timing(one),
            Column("Simulated finish", wording.short_day, "Later", wide_only=True): one.simulated.completion[
                "0.5"
            ],
            Column(
                "Simulated on time", wording.probability, wide_only=True
            ): one.simulated.probability_on_time,
        }
        for one in history.assumptions
        if history.shared_sites or one.shared == history.shared
    ]
    return Table.of("The finish under each assumption", rows, "assumptions.csv").filled(keep_worded=True)


def _timing(timing: Timing) -> Row:
    return {
        Column("Likely finish", wording.short_day, "Later"): timing.completion["0.5"],
        Column("5%", wording.short_day, "Later", wide_only=True): timing.completion["0.05"],
        Column("95%", wording.short_day, "Later", wide_only=True): timing.completion["0.95"],
        Column("On time", wording.probability): timing.probability_on_time,
    }


def _fit(fit: RateFit | None) -> list[Value]:
    if fit is None:
        return [None] * 4
    mean, error = fit.mean_rate_per_day * DAYS_PER_MONTH, fit.mean_rate_error * DAYS_PER_MONTH
    return [mean, error, fit.shape, fit.shape_error]


def _enrollment_chart(plan: PlanForecast, alt: str) -> Chart:
    fan, target = plan.uncertain_pace.fan, target_rule(plan.target)
    return Chart(
        alt=f"Chart of planned enrollment over time. {alt}",
        x=date_axis(plan.start, fan[-1].day),
        y=number_axis(plan.target * HEADROOM, "Subjects enrolled"),
        marks=(*fan_marks(fan, "Likely enrollment"), target, *_deadline(plan)),
        caption="The bands allow for other rates and a changing pace. Sites are taken to open as planned.",
        tall=True,
    )


def _country_chart(plan: PlanForecast, country: CountryPlan) -> Chart:
    name = _country_name(country)
    days, high = ordinals(point.day for point in country.fan), _level(country.fan, "0.95")
    band = Band(days, _level(country.fan, "0.05"), high, "outer", "90% range")
    return Chart(
        alt=f"Chart of planned enrollment over time: {name}.",
        x=date_axis(plan.start, country.fan[-1].day),
        y=number_axis(max(high) * 1.05, f"{name}: subjects enrolled"),
        marks=(band, Line(days, _level(country.fan, "0.5"), "accent", "Likely"), *_deadline(plan)),
    )


def _shares_chart(plan: PlanForecast) -> Chart:
    shares = plan.performance.subjects_by_best_sites
    x, y = [0, *(100 * float(key) for key in shares)], [0, *(100 * share for share in shares.values())]
    alike = Line([0, 100], [0, 100], "muted", "If all enrolled alike", "dashed")
    alt = "Chart of the share of subjects against the share of sites, from the best site down."
    return best_sites_chart(alt, alike, Line(x, y, label="Expected"))


def _ellipse_charts(history: Feasibility) -> list[Chart]:
    fits = [(one.name, one.fit) for one in _fits(history) if one.fit]
    ellipses = [_ellipse(name, fit, at) for at, (name, fit) in enumerate(fits) if fit.shape_error is not None]
    if not ellipses:
        return []
    chart = Chart(
        alt="Chart of the 95% confidence regions of the shape and the mean rate.",
        x=number_axis(
            1.1 * max(max(ellipse.x) for ellipse in ellipses), "Shape (higher: sites more alike)", whole=False
        ),
        y=number_axis(1.1 * max(max(ellipse.y) for ellipse in ellipses), "Mean rate a month", whole=False),
        marks=tuple(ellipses),
        caption="95% confidence regions.",
    )
    return [chart]


def _comparison_chart(pair: TrialComparison) -> Chart:
    x, y = ([rates[side] * DAYS_PER_MONTH for rates in pair.rates_per_day.values()] for side in (0, 1))
    high = 1.05 * max(*x, *y)
    marks: list[Mark] = [Line([0, high], [0, high], "muted", "Equal rates", "dashed")]
    if line := pair.regression:
        start = line.intercept * DAYS_PER_MONTH
        marks.append(Line([0, high], [start, start + line.slope * high], "second", "Least-distance line"))
    return Chart(
        alt=f"Chart of each shared site's rate in {pair.second} against its rate in {pair.first}.",
        x=number_axis(high, f"Rate a month in {pair.first}", whole=False),
        y=number_axis(high, f"Rate a month in {pair.second}", whole=False),
        marks=(*marks, Dots(x, y, label="Site", names=list(pair.rates_per_day))),
    )


def _ellipse(name: str, fit: RateFit, index: int) -> Line:
    turns = [step * math.tau / 60 for step in range(61)]
    across, up = fit.ellipse_radius * (fit.shape_error or 0), fit.ellipse_radius * fit.mean_rate_error
    return Line(
        [fit.shape + across * math.cos(turn) for turn in turns],
        [(fit.mean_rate_per_day + up * math.sin(turn)) * DAYS_PER_MONTH for turn in turns],
        _TONES[index % len(_TONES)],
        name,
        "dashed" if index % 2 else "solid",
    )


def _level(fan: Sequence[FanPoint], level: str) -> list[int]:
    return [point.quantiles[level] for point in fan]


def _deadline(plan: PlanForecast) -> list[Rule]:
    return [deadline_rule(plan.deadline)] if plan.deadline else []
