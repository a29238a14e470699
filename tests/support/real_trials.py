"""Reads the real trials, and makes studies and a plan of the International Stroke Trial."""

import datetime as dt
from pathlib import Path

import pandas as pd

from trialpace.records.settings.plan import Plan
from trialpace.tasks.config.settings import parse_plan

LARGE = 450
"""The fewest subjects of an IST country that is scored as a study."""


def real_trials(folder: Path) -> dict[str, pd.DataFrame]:
    """Reads every trial in the folder's `trials` and `more-trials`."""
    files = sorted(folder.glob("*trials/*.csv"))
    return {path.stem: pd.read_csv(path, dtype=str, keep_default_na=False) for path in files}


def ist_countries(folder: Path) -> dict[str, pd.DataFrame]:
    groups = real_trials(folder)["ist"].groupby("country")
    return {str(country): rows for country, rows in groups if len(rows) >= LARGE}


START = dt.date(1994, 1, 1)


def split_plan(rows: pd.DataFrame, folder: Path) -> tuple[Plan, "pd.Series[int]"]:
    """The plan, whose deadline is the true end, and each country's true count."""
    is_new = rows["enrolled_on"] >= f"{START:%Y-%m}"
    rows[~is_new].to_csv(folder / "before.csv", index=False)
    # Listed, the sites with a single subject keep their numbers, which could also be those of subjects.
    rows.loc[~is_new, "site_id"].drop_duplicates().to_csv(folder / "sites.csv", index=False)
    sites = rows.groupby("site_id").agg(country=("country", "first"), opened=("enrolled_on", "min"))
    sites = sites.join(rows[is_new].groupby("site_id").size().rename("enrolled"), how="inner")
    sites["opened"] = sites["opened"].where(sites["opened"] >= f"{START:%Y-%m}", "")
    truth = (sites["enrolled"] - (sites["opened"] != "")).groupby(sites["country"]).sum()
    tables = [
        {"country": country, "site_ids": list(group.index), "opening_days": _days_of(str(month))}
        for (country, month), group in sites.groupby(["country", "opened"])
    ]
    keys = {
        "target": int(truth.sum()),
        "start": START,
        "deadline": pd.Period(rows["enrolled_on"].max()).end_time.date(),
        "sites": tables,
        "history": [{"files": "before.csv", "sites": "sites.csv", "as_of": START - dt.timedelta(1)}],
    }
    return parse_plan(keys, "IST", folder), truth


def _days_of(month: str) -> list[int]:
    if not month:
        return [0, 0]
    first = (pd.Period(month).start_time.date() - START).days
    return [first, first + pd.Period(month).days_in_month]
