"""Snapshots and site lists made by hand."""

import datetime as dt

import pandas as pd

from trialpace.records.export import AsOf, Export, Reading, SiteList, Snapshot


def snapshot_of(rows, as_of="2026-03-31", source="file name", sha256=None):
    """`rows` holds (subject, site, date) or (subject, site, date, country). A date may be only a month."""
    dates = [row[2] for row in rows]
    enrollments = pd.DataFrame(
        {
            "row": pd.array(range(2, len(rows) + 2), dtype="int64"),
            "subject_id": pd.array([row[0] for row in rows], dtype="str"),
            "site_id": pd.array([row[1] for row in rows], dtype="str"),
            "country": pd.array([row[3] if len(row) > 3 else None for row in rows], dtype="str"),
            "enrolled_on": pd.array([f"{day}-01"[:10] for day in dates], dtype="datetime64[s]"),
            "month_only": pd.array([len(day) == 7 for day in dates], dtype="bool"),
        }
    )
    reading = Reading(layout="table", columns={"date": "enrolled_on"}, counting="rows with enrolled_on")
    export = Export(("export.csv",), sha256 or f"hash of {rows}", enrollments, reading, "all rows")
    return Snapshot(export, AsOf(day=dt.date.fromisoformat(as_of), source=source))


def site_list_of(rows):
    """`rows` holds (site, activated_on, closed_on)."""
    sites = pd.DataFrame(
        {
            "row": range(2, len(rows) + 2),
            "site_id": pd.array([row[0] for row in rows], dtype="str"),
            "country": pd.array([None] * len(rows), dtype="str"),
            "activated_on": pd.array([row[1] for row in rows], dtype="datetime64[s]"),
            "closed_on": pd.array([row[2] for row in rows], dtype="datetime64[s]"),
        }
    )
    return SiteList("sites.csv", "hash", sites)


def daily_rows(count, last="2026-03-30"):
    days = pd.date_range(end=last, periods=count).strftime("%Y-%m-%d")
    return [(f"SUBJ{index}", "A", day) for index, day in enumerate(days)]
