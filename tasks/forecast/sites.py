"""One table of all the sites, from the export and the site list together."""

import hashlib

import numpy as np
import pandas as pd

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.records.export import SiteList, Snapshot
from trialpace.tasks.forecast.calendars import day_number
from trialpace.tasks.validate.early_dates import day_numbers

NO_SITE = "(no site)"
_LISTED = ["row", "site_id", "country", "activated_on", "planned_on", "closed_on", "cap"]


def place_enrollments(
    snapshot: Snapshot, site_list: SiteList | None
) -> tuple[pd.DataFrame, IntArray, IntArray]:
    """Returns the table of sites, and each enrollment's site and day number, up to the as-of date.

    The table is indexed by site id. `opens` (NaN if unknown), `closed`, `planned` and `last` are day numbers;
    `marked` says that `opens` is only the day of the first enrollment.
    """
    as_of = day_number(snapshot.as_of.day)
    rows = snapshot.export.enrollments
    all_days = day_numbers(rows["enrolled_on"])
    seen = all_days <= as_of
    day, site_ids = all_days[seen].astype(np.int64), _texts(rows["site_id"], NO_SITE)[seen]
    listed_ids, listed = _listed_sites(None if len(day) and (site_ids == NO_SITE).all() else site_list)
    index = pd.Index(sorted({*listed_ids, *site_ids}), dtype=object)
    position = {site_id: at for at, site_id in enumerate(index.tolist())}
    site = np.array([position[site_id] for site_id in site_ids], dtype=np.int64)
    sites = {name: np.full(len(index), np.nan, dtype=values.dtype) for name, values in listed.items()}
    for name, values in listed.items():
        sites[name][[position[site_id] for site_id in listed_ids]] = values

    if (vague := rows["month_only"].to_numpy(dtype=bool)[seen]).any():
        opens, closed = (sites[column][site[vague]] for column in ("opens", "closed"))
        latest = np.where(closed >= day[vague], np.minimum(closed, as_of), as_of)
        day[vague] = spread_over_months(pd.Series(site_ids[vague]), day[vague], opens, latest)

    first, last = np.full(len(index), np.nan), np.full(len(index), np.nan)
    np.fmin.at(first, site, day.astype(float))
    np.fmax.at(last, site, day.astype(float))
    marked, country = ~np.isnan(first) & ~(sites["opens"] <= first), sites["country"]
    if (unlisted := pd.isna(country)[site]).any():
        stated = set(zip(site[unlisted].tolist(), _texts(rows["country"], "")[seen][unlisted], strict=True))
        # Where a site's rows disagree, the first country in the alphabet is written last.
        for at, name in sorted(stated, reverse=True):
            country[at] = name or country[at]
    columns = {
        "country": pd.Series(country, index, dtype=object),
        "opens": np.where(marked, first, sites["opens"]),
        "marked": marked,
        "last": last,
        "enrolled": np.bincount(site, minlength=len(index)),
    }
    order = np.lexsort((site, day))
    return pd.DataFrame(sites | columns, index), site[order], day[order]


def covariates_of(site_list: SiteList | None) -> pd.DataFrame:
    """Returns the further columns of the site list, by site id."""
    if site_list is None:
        return pd.DataFrame()
    table = site_list.sites.drop_duplicates("site_id")
    return table.drop(columns=[name for name in _LISTED if name != "country"]).set_axis(
        pd.Index(table["site_id"])
    )


def _texts(column: pd.Series, missing: str | float) -> np.ndarray:
    return column.to_numpy(dtype=object, na_value=missing)


def _listed_sites(site_list: SiteList | None) -> tuple[list[str], dict[str, np.ndarray]]:
    """Returns the ids of the listed sites, and their columns. A repeated site has its first row."""
    if site_list is None:
        numbers = dict.fromkeys(("opens", "closed", "planned", "cap"), np.empty(0))
        return [], {"country": np.empty(0, dtype=object), **numbers}
    table = site_list.sites
    ids = table["site_id"]
    kept = ids.notna().to_numpy() & ~ids.duplicated().to_numpy()
    columns = {
        "country": _texts(table["country"], np.nan),
        "opens": day_numbers(table["activated_on"]),
        "closed": day_numbers(table["closed_on"]),
        "planned": day_numbers(table["planned_on"]),
        "cap": table["cap"].to_numpy(dtype=float),
    }
    return _texts(ids, NO_SITE)[kept].tolist(), {name: values[kept] for name, values in columns.items()}


def spread_over_months(
    site_ids: pd.Series, month_starts: IntArray, earliest: FloatArray, latest: FloatArray
) -> IntArray:
    """Picks a day for each subject dated only by month, within `earliest` and `latest` where those allow.

    The days look random, as a Poisson process's would. They come from a hash of the site, the month and the
    subject's rank there, so they do not depend on the order of rows, and stay put as the export grows.
    """
    rank = (
        pd.DataFrame({"site": site_ids.to_numpy(), "month": month_starts})
        .groupby(["site", "month"])
        .cumcount()
    )
    digests = b"".join(
        hashlib.blake2b(f"{site}|{month}|{n}".encode(), digest_size=4).digest()
        for site, month, n in zip(site_ids.tolist(), month_starts.tolist(), rank.tolist(), strict=True)
    )
    months = month_starts.astype("datetime64[D]").astype("datetime64[M]")
    month_ends = (months + 1).astype("datetime64[D]").astype(np.int64) - 1
    last = np.where(latest >= month_starts, np.minimum(latest, month_ends), month_ends)
    first = np.where(earliest <= last, np.maximum(earliest, month_starts), month_starts)
    return np.asarray(
        first + np.floor(np.frombuffer(digests, ">u4") / 2**32 * (last - first + 1)), dtype=np.int64
    )
