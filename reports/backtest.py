"""Reports a backtest, as a page and as text."""

from collections.abc import Sequence

from trialpace.records import wording
from trialpace.records.backtest import STRAIGHT_LINE, BacktestScores, EventLook, Look, ModelScore
from trialpace.reports.chart import Chart, Dots, Line, number_axis
from trialpace.reports.document import Document, Section
from trialpace.reports.rendering import as_page, as_text
from trialpace.reports.table import Column, Row, Table

_HOW_TO_READ = (
    "Coverage is the share of outcomes inside the 90% interval, and should be near 0.90. WIS, the weighted "
    "interval score of logarithms, is better when lower. Width is the 95% over the 5% quantile of the count."
)
_HOW_IT_LEANS = (
    "These are the shares of looks at which the study finished by the date that was given each chance. A "
    "share below its chance means that the model was too hopeful."
)
_LIMITS = (
    "Each study is cut at 30, 45, 60 and 75% of its span. The models see the enrollments up to the cut and, "
    "with a little hindsight, the final number of sites. Counts are forecast to halfway and to the end, and "
    "the date is that of the final total. Looks at one study are not independent, so few studies say little."
)


def backtest_page(backtest: BacktestScores) -> str:
    how_to_read = (
        "A model that means what it says follows the diagonal. A flatter line means that it is too sure of "
        "itself. Counts above the diagonal, or dates below it, mean that it was too hopeful."
    )
    charts = [_calibration(backtest.levels, score) for score in backtest.models]
    sections = [
        Section("calibration", "Calibration", details=[how_to_read, charts]),
        Section("studies", "Each study", details=[_scores("By study", backtest.by_study, "scores.csv")]),
        Section("looks", "Each forecast", details=[_looks(backtest)]),
    ]
    return as_page(_document(backtest, *sections))


def backtest_text(backtest: BacktestScores) -> str:
    return as_text(_document(backtest))


def _document(backtest: BacktestScores, *more: Section) -> Document:
    sections = [
        Section("scores", "Scores", details=[_scores("Scores", backtest.models), _HOW_TO_READ]),
        Section("lean", "Too hopeful?", details=[_finished_by(backtest), _HOW_IT_LEANS]),
        *more,
        *_milestones(backtest),
        Section("limits", "Method and limits", [_LIMITS, *backtest.notes]),
    ]
    return Document("How the forecasts would have done", "Backtest", _headline(backtest), sections=sections)


def _name(model: str) -> str:
    return "straight line" if model == STRAIGHT_LINE else model


def _headline(backtest: BacktestScores) -> str:
    first = backtest.models[0]
    studies = wording.plural(len({look.study for look in backtest.looks}), "study", "studies")
    counts, dates = (wording.percent(kind.coverage) for kind in (first.count, first.date))
    return (
        f"At {wording.plural(first.looks, 'past date')} in {studies}, the 90% intervals of the model "
        f'"{first.model}" held {counts} of the counts and {dates} of the finish dates.'
    )


def _scores(title: str, scores: Sequence[ModelScore], file_name: str | None = None) -> Table:
    two = "{:.2f}".format
    rows: list[Row] = [
        {
            "Study": one.study,
            "Model": _name(one.model),
            Column("Count coverage", two): one.count.coverage,
            Column("Date coverage", two): one.date.coverage,
            Column("Count WIS", two): one.count.wis,
            Column("Date WIS", two): one.date.wis,
            Column("Width", wording.tenths): one.count.width,
        }
        for one in scores
    ]
    return Table.of(title, rows, file_name).filled()


def _finished_by(backtest: BacktestScores) -> Table:
    chances = (0.5, 0.7, 0.9)
    return Table(
        "Finished by the date",
        [Column("Model"), *(Column(f"{chance:.0%} chance", "{:.0%}".format) for chance in chances)],
        [
            [_name(one.model), *(one.date.below[backtest.levels.index(chance)] for chance in chances)]
            for one in backtest.models
        ],
    )


def _looks(backtest: BacktestScores) -> Table:
    rows: list[Row] = [
        {
            "Study": one.study,
            "Model": _name(one.model),
            "As of": one.as_of,
            "Enrolled": one.enrolled,
            **_days(one, backtest.levels),
        }
        for one in backtest.looks
    ]
    return Table.of("Each forecast of the finish", rows, "forecasts.csv")


def _days(look: Look | EventLook, levels: Sequence[float]) -> Row:
    low, median, high = (look.days_quantiles[levels.index(level)] for level in (0.05, 0.5, 0.95))
    return {"Days to go: 5%": low, "Median": median, "95%": high, "Really": look.days_truth}


def _milestones(backtest: BacktestScores) -> list[Section]:
    if (score := backtest.milestones) is None:
        return []
    line = (
        f"At {wording.plural(len(backtest.milestone_looks), 'past date')}, the 90% intervals held "
        f"{wording.percent(score.coverage)} of the event milestones, with a WIS of {score.wis:.2f}. Each "
        "study is cut at 30, 45, 60 and 75% of its events, and its milestone is 90% of them. A cut knows the "
        "final numbers of subjects and sites, and that whoever was never seen again has dropped out."
    )
    return [Section("milestones", "Event milestones", [line], details=[_event_looks(backtest)])]


def _event_looks(backtest: BacktestScores) -> Table:
    rows: list[Row] = [
        {
            "Study": one.study,
            "As of": one.as_of,
            "Events": one.observed,
            "Target": one.events,
            **_days(one, backtest.levels),
        }
        for one in backtest.milestone_looks
    ]
    return Table.of("Each forecast of a milestone", rows, "milestones.csv")


def _calibration(levels: Sequence[float], score: ModelScore) -> Chart:
    stated = [100 * level for level in levels]
    counts, dates = ([100 * share for share in kind.below] for kind in (score.count, score.date))
    return Chart(
        alt=f"For {_name(score.model)}, the share of outcomes below each quantile, against its level.",
        x=number_axis(104, "Level of the quantile", unit="%"),
        y=number_axis(104, f"{_name(score.model)}: outcomes below it", unit="%"),
        marks=(
            Line([0, 100], [0, 100], "muted", "Calibrated", "dotted"),
            Line(stated, dates, "second", "Dates", "dashed"),
            Line(stated, counts, "accent", "Counts"),
            Dots(stated, counts),
        ),
    )
