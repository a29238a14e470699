"""One table of all the sites, from the export and the site list together."""

import hashlib

import numpy as np
import pandas as pd

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.records.export import SiteList, Snapshot
from trialpace.tasks.forecast.calendars import day_number
from trialpace.tasks.validate.early_dates import day_numbers

NO_SITE = "(no site)"
_DATES = {"opens": "activated_on", "closed": "closed_on", "planned": "planned_on"}
_TARGETS = ["target", "target_per_month"]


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
    rows, day = rows[seen], all_days[seen].astype(np.int64)
    site_ids = rows["site_id"].to_numpy(dtype=object, na_value=NO_SITE)
    listed = _listed_sites(None if len(day) and (site_ids == NO_SITE).all() else site_list)
    sites = listed.reindex(pd.Index(sorted({*listed.index, *site_ids}), dtype=object))
    site, opens = sites.index.get_indexer(pd.Index(site_ids)), sites["opens"].to_numpy()

    if (vague := rows["month_only"].to_numpy(dtype=bool)).any():
        closed = sites["closed"].to_numpy()[site[vague]]
        latest = np.where(closed >= day[vague], np.minimum(closed, as_of), as_of)
        day[vague] = spread_over_months(pd.Series(site_ids[vague]), day[vague], opens[site[vague]], latest)

    first, last = np.full((2, len(sites)), np.nan)
    np.fmin.at(first, site, day.astype(float))
    np.fmax.at(last, site, day.astype(float))
    marked = ~np.isnan(first) & ~(opens <= first)
    # Where a site's rows disagree, it gets the first country in the alphabet.
    stated = rows["country"].astype(object).set_axis(pd.Index(site_ids)).dropna().sort_values()
    sites = sites.assign(
        country=sites["country"].fillna(stated[~stated.index.duplicated()]),
        opens=np.where(marked, first, opens),
        marked=marked,
        last=last,
        enrolled=np.bincount(site, minlength=len(sites)),
    )
    order = np.lexsort((site, day))
    return sites, site[order], day[order]


def covariates_of(site_list: SiteList | None) -> pd.DataFrame:
    """Returns the further columns of the site list, by site id."""
    if site_list is None:
        return pd.DataFrame()
    table = site_list.sites.drop_duplicates("site_id")
    return table.set_index("site_id").drop(columns=["row", *_DATES.values(), "cap"])


def _listed_sites(site_list: SiteList | None) -> pd.DataFrame:
    """Returns the listed sites by id, with day numbers for dates. A repeated site has its first row."""
    if site_list is None:
        return pd.DataFrame(columns=["country", *_DATES, "cap", *_TARGETS], dtype=float).astype(
            {"country": object}
        )
    table = site_list.sites.dropna(subset="site_id").drop_duplicates("site_id").set_index("site_id")
    days = {name: day_numbers(table[column]) for name, column in _DATES.items()}
    # Like any further column, the targets are text. A list that an earlier release stored may hold any.
    targets = table.reindex(columns=_TARGETS).apply(pd.to_numeric, errors="coerce").astype(float)
    table = table[["country", "cap"]].astype({"country": object, "cap": float})
    return table.assign(**days, **targets.where(targets < 1e8))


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
