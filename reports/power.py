"""Words the power of the rate tests, for a terminal."""

from trialpace.records import wording
from trialpace.records.power import RatePower
from trialpace.reports.document import Document, Section
from trialpace.reports.labels import TESTS
from trialpace.reports.rendering import as_text
from trialpace.reports.table import Column, Row, Table


def power_text(power: RatePower) -> str:
    asked = power.question
    rate, unit = (asked.rate_per_month, "month") if asked.rate_per_month else (asked.rate_per_day, "day")
    scenario = (
        f"A {'fall' if asked.ratio < 1 else 'rise'} of {100 * abs(asked.ratio - 1):g}% from "
        f"{wording.number(rate)} subjects per site and {unit}, at "
        f"{wording.plural(asked.sites or 0, 'site')} (CV {asked.rate_cv:g}), "
        f"between two windows of {wording.plural(asked.window_days, 'day')}."
    )
    rows: list[Row] = [
        {
            "Test": TESTS[test.name],
            Column("Power", wording.probability): test.power,
            Column("False alarms", "{:.1%}".format): test.false_alarms,
            Column("Critical p", wording.p_value): test.critical_value,
            Column("Calibrated", wording.probability): test.calibrated_power,
            Column("Sites", wording.count, "none"): test.sites_needed,
            Column("Days", wording.count, "none"): test.window_days_needed,
        }
        for test in power.tests
    ]
    table = Table.of(f"One-sided tests at level {asked.level:g}", rows)
    notes = (
        f"Sites and Days each reach a power of {100 * asked.power:g}% with the other as given. Calibrated is "
        "the power when the test fires at its critical p-value, which makes false alarms as near to "
        f"{100 * asked.level:g}% as they can be.",
        f"The Poisson-gamma test is simulated, in {asked.runs:,} runs; the others are exact. All assume that "
        "subjects come one by one.",
    )
    tests = Section("tests", "Tests", details=[table, *notes])
    return as_text(Document("Power of the rate tests", "", scenario, sections=[tests]))
