"""What was read, as plain values."""

import pandas as pd


def lines(table, *columns):
    def plain(value):
        return (
            None if pd.isna(value) else value.date().isoformat() if isinstance(value, pd.Timestamp) else value
        )

    return [tuple(map(plain, line)) for line in table[list(columns)].itertuples(index=False)]


def enrolled(export):
    return lines(export.enrollments, "subject_id", "site_id", "enrolled_on")


def days(export):
    return [day for (day,) in lines(export.enrollments, "enrolled_on")]


def found(result):
    """The rows of each finding, by its code."""
    return {finding.code: finding.rows for finding in result.findings}


def errors(result):
    return [finding.code for finding in result.findings if finding.severity == "error"]
