"""Words the power of the rate tests, for a terminal."""

from trialpace.records import wording
from trialpace.records.power import RatePower
from trialpace.reports.document import Document
from trialpace.reports.labels import TESTS
from trialpace.reports.rendering import as_text
from trialpace.reports.section import Section
from trialpace.reports.table import Column, Table, Value


def power_text(power: RatePower) -> str:
    asked = power.question
    rate, unit = (asked.rate_per_month, "month") if asked.rate_per_month else (asked.rate_per_day, "day")
    scenario = (
        f"A {'fall' if asked.ratio < 1 else 'rise'} of {100 * abs(asked.ratio - 1):g}% from "
        f"{wording.number(rate)} subjects per site and {unit}, at "
        f"{wording.plural(asked.sites or 0, 'site')} (CV {asked.rate_cv:g}), "
        f"between two windows of {wording.plural(asked.window_days, 'day')}."
    )
    columns = [
        Column("Test"),
        Column("Power", wording.probability),
        Column("False alarms", "{:.1%}".format),
        Column("Critical p", wording.p_value),
        Column("Calibrated", wording.probability),
        Column("Sites", wording.count, "none"),
        Column("Days", wording.count, "none"),
    ]
    rows: list[list[Value]] = [
        [
            TESTS[test.name],
            test.power,
            test.false_alarms,
            test.critical_value,
            test.calibrated_power,
            test.sites_needed,
            test.window_days_needed,
        ]
        for test in power.tests
    ]
    table = Table(f"One-sided tests at level {asked.level:g}", columns, rows)
    notes = (
        f"Sites and Days each reach a power of {100 * asked.power:g}% with the other as given. Calibrated is "
        "the power when the test fires at its critical p-value, which makes false alarms as near to "
        f"{100 * asked.level:g}% as they can be.",
        f"The Poisson-gamma test is simulated, in {asked.runs:,} runs; the others are exact. All assume that "
        "subjects come one by one.",
    )
    tests = Section("tests", "Tests", details=[table, *notes])
    return as_text(Document("Power of the rate tests", "", scenario, sections=[tests]))
