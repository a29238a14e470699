"""A simulated running study whose rates are all but known: 40 like sites that have enrolled for two years."""

import datetime as dt

import numpy as np
import pandas as pd

AS_OF = dt.date(2026, 3, 31)
DAYS = 730
RATE = 0.05
COUNTRIES = ["DEU"] * 20 + ["FRA"] * 10 + ["USA"] * 10
DEPOTS = {"EU": {"countries": ["Germany", "FR"]}, "US": {"countries": ["USA"]}}


def enrollments():
    """Each site enrolls every 20 days, so every rate is exactly RATE."""
    rows = [
        (f"P{site}x{day}", f"S{site}", country, AS_OF - dt.timedelta(int(day)))
        for site, country in enumerate(COUNTRIES)
        for day in np.arange(site % 20, DAYS, 1 / RATE)
    ]
    return pd.DataFrame(rows, columns=["subject_id", "site_id", "country", "enrolled_on"])


def site_list(**columns):
    sites = [f"S{site}" for site in range(len(COUNTRIES))]
    opened = AS_OF - dt.timedelta(DAYS - 1)
    return pd.DataFrame({"site_id": sites, "country": COUNTRIES, "activated_on": opened, **columns})
