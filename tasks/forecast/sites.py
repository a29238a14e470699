"""One table of all the sites, from the export and the site list together."""

import hashlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.records.export import TARGETS, SiteList, Snapshot
from trialpace.tasks.forecast.calendars import day_number
from trialpace.tasks.validate.early_dates import day_numbers

NO_SITE = "(no site)"
_DATES = {"opens": "activated_on", "closed": "closed_on", "planned": "planned_on"}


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
    day, site_ids = all_days[seen].astype(np.int64), rows["site_id"].to_numpy(object, na_value=NO_SITE)[seen]
    ids, sites = _with_listed(site_ids, None if len(day) and (site_ids == NO_SITE).all() else site_list)
    site, opens = ids.get_indexer(pd.Index(site_ids, dtype=object)), sites["opens"]

    if (vague := rows["month_only"].to_numpy(dtype=bool)[seen]).any():
        closed = sites["closed"][site[vague]]
        latest = np.where(closed >= day[vague], np.minimum(closed, as_of), as_of)
        day[vague] = spread_over_months(pd.Series(site_ids[vague]), day[vague], opens[site[vague]], latest)

    first, last = np.full((2, len(ids)), np.nan)
    np.fmin.at(first, site, day.astype(float))
    np.fmax.at(last, site, day.astype(float))
    marked = ~np.isnan(first) & ~(opens <= first)
    # Where a site's rows disagree, it gets the first country in the alphabet.
    named = rows["country"].to_numpy(object, na_value="")[seen]
    stated = dict(sorted(set(zip(site[named != ""].tolist(), named[named != ""], strict=True)), reverse=True))
    country = [own or stated.get(at, np.nan) for at, own in enumerate(sites["country"])]
    sites |= {
        "country": pd.Series(country, ids, object),
        "opens": np.where(marked, first, opens),
        "marked": marked,
        "last": last,
        "enrolled": np.bincount(site, minlength=len(ids)),
    }
    order = np.lexsort((site, day))
    return pd.DataFrame(sites, ids), site[order], day[order]


def covariates_of(site_list: SiteList | None) -> pd.DataFrame:
    """Returns the further columns of the site list, by site id."""
    if site_list is None:
        return pd.DataFrame()
    table, used = site_list.sites, ("site_id", "row", *_DATES.values(), "cap")
    further = table[[name for name in table if name not in used]].set_axis(pd.Index(table["site_id"]))
    return further if further.index.is_unique else further[~further.index.duplicated()]


def _with_listed(site_ids: Iterable[str], site_list: SiteList | None) -> tuple[pd.Index, dict[str, Any]]:
    """Returns these sites and the listed ones in order, and what the list says of each, as arrays.

    Dates are day numbers. A repeated site has its first row.
    """
    table = dict(site_list.sites.items()) if site_list else {}
    listed = table["site_id"].to_numpy(object, na_value="") if table else ()
    rows = {site_id: row for row, site_id in reversed([*enumerate(listed)]) if site_id}
    ids = sorted({*rows, *site_ids})
    places = [rows.get(site_id, -1) for site_id in ids]

    def column(name: str, convert: Callable[[pd.Series], ArrayLike], missing: Any = np.nan) -> Any:
        own = convert(table[name]) if name in table else np.full(len(listed), missing)
        return np.append(own, missing)[places]

    return pd.Index(ids, dtype=object), {
        "country": column("country", lambda cells: cells.to_numpy(object, na_value=""), ""),
        "cap": column("cap", lambda cells: cells.to_numpy(float, na_value=np.nan)),
        **{name: column(source, day_numbers) for name, source in _DATES.items()},
        **{name: column(name, _targets) for name in TARGETS},
    }


def _targets(cells: pd.Series) -> FloatArray:
    """Reads targets, which are text like any further column. A list of an earlier release may hold any."""
    numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(numbers < 1e8, numbers, np.nan)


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
    month_ends = (months + np.timedelta64(1, "M")).astype("datetime64[D]").astype(np.int64) - 1
    last = np.where(latest >= month_starts, np.minimum(latest, month_ends), month_ends)
    first = np.where(earliest <= last, np.maximum(earliest, month_starts), month_starts)
    return np.asarray(
        first + np.floor(np.frombuffer(digests, ">u4") / 2**32 * (last - first + 1)), dtype=np.int64
    )
