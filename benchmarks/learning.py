"""Measures what pooling countries and `learn_from` gain, on the International Stroke Trial and by simulation.

python -m benchmarks.learning TRIALS/ist.csv [PORTFOLIOS]
"""

import datetime as dt
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from tests.support.linked_studies import START, Simulated, linked_pair
from trialpace.core.forecast.scores import SCORED_LEVELS, interval_score
from trialpace.core.models.pooling import expected_counts
from trialpace.records.forecast import NEAR_DAYS
from trialpace.records.inputs import ReportInputs
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.config.settings import study_settings
from trialpace.tasks.load.exports import read_site_list, read_snapshot
from trialpace.tasks.load.past_trials import self_contained

SPLIT = dt.date(1994, 1, 1)


def settings_of(**keys):
    return self_contained(study_settings({"target": 10**6, **keys}, Path(), "benchmark"))


def analysis(rows, sites, as_of, settings):
    snapshot = read_snapshot(rows, settings.export, as_of=as_of)
    return Analysis(ReportInputs(None, snapshot, read_site_list(sites, settings.export), settings))


def misplaced(expected, actual):
    """The share of subjects that would have to move for the forecast's shares to be right."""
    return np.abs(expected / expected.sum() - actual / actual.sum()).sum() / 2


def first_sites(rows):
    """Do a country's first sites foretell those that open in the next year, over their whole life?"""
    whole = analysis(rows, None, None, settings_of()).study
    counts, expected = whole.recruitment.totals()[0], expected_counts(whole.recruitment)
    print("| Known by | Later sites | Countries | Misplaced: alike | Misplaced: pooled |")
    for year in (1992, 1993, 1994):
        cut = dt.date(year, 12, 31)
        early = analysis(rows, None, cut, settings_of())
        paces = {name: early.fit().country_pace(name) for name in early.study.countries}
        later = (whole.opens > whole.day(cut)) & (whole.opens <= whole.day(cut) + 365)
        table = pd.DataFrame({"count": counts, "expected": expected, "sites": 1})[later]
        table = table.groupby(whole.sites["country"].to_numpy()[later]).sum()
        table = table.join(pd.Series(paces, name="pace"), how="inner")
        alike, pooled = (misplaced(table["expected"] * pace, table["count"]) for pace in (1, table["pace"]))
        sizes = f"{year} | {table['sites'].sum()} | {len(table)}"
        print(f"| {sizes} | {alike:.0%} | {pooled:.0%} |")


def scores(study: Simulated, as_of, settings, days):
    """Scores the total of the next `days`, and the shares of sites and countries in the next 90."""
    fitted = analysis(study.rows, study.site_list(as_of), as_of, settings)
    prediction, ahead = fitted.predict(), (study.rows["enrolled_on"] - pd.Timestamp(as_of)).dt.days
    quantiles = 1 + prediction.further.count_quantiles([days], SCORED_LEVELS)
    truth = 1 + np.array([ahead.between(1, days).sum()])
    soon, is_open = study.rows[ahead.between(1, NEAR_DAYS)], fitted.study.open_now
    by_site = soon["site_id"].value_counts().reindex(fitted.study.sites.index, fill_value=0)
    by_country = soon["country"].value_counts().reindex(fitted.study.countries, fill_value=0)
    in_countries, at_sites = prediction.enrollment.by_country_and_site(NEAR_DAYS)
    countries = [in_countries[name].mean() for name in fitted.study.countries]
    sites = np.array([at_sites[name].mean() for name in fitted.study.sites.index])
    return {
        "WIS": interval_score(quantiles, truth),
        "countries": misplaced(np.array(countries), by_country.to_numpy()),
        "sites": misplaced(sites[is_open], by_site.to_numpy()[is_open]),
    }


def print_gain(label, alone, learned):
    """Prints each score without and with `learn_from`, and the standard error of the change in WIS."""
    alone, learned = pd.DataFrame(alone), pd.DataFrame(learned)
    pairs = " | ".join(f"{alone[name].mean():.3f} / {learned[name].mean():.3f}" for name in alone)
    print(f"| {label} | {pairs} | {(learned['WIS'] - alone['WIS']).sem():.3f} |", flush=True)


def split_in_time(rows, folder):
    """IST from 1994 is a new study, whose site list has the true openings, and the years before teach it."""
    is_new = rows["enrolled_on"] >= f"{SPLIT:%Y-%m}"
    rows[~is_new].to_csv(folder / "before.csv", index=False)
    whole = analysis(rows, None, None, settings_of()).study
    record, ids = whole.recruitment, whole.sites.index
    new = pd.DataFrame({"site_id": ids[record.event_site], "enrolled_on": map(whole.date, record.event_day)})
    new = new[new["enrolled_on"] >= SPLIT].astype({"enrolled_on": "datetime64[ns]"})
    opens = pd.to_datetime([max(whole.date(day), SPLIT) for day in whole.opens])
    sites = pd.DataFrame(
        {"site_id": ids, "country": whole.sites["country"].to_numpy(), "activated_on": opens}
    )
    sites = sites[sites["site_id"].isin(new["site_id"])].assign(planned_on=sites["activated_on"])
    study = Simulated(new.merge(sites[["site_id", "country"]]), sites)
    both = settings_of(), settings_of(learn_from=[folder / "before.csv"])
    for month in (1, 12):
        as_of = pd.Period(f"1994-{month}").end_time.date()
        print_gain(f"IST, month {month}", *([scores(study, as_of, settings, 365)] for settings in both))


def simulated(portfolios, folder):
    for correlation in (0.7, 0.0):
        found = [], []
        for seed in range(portfolios):
            earlier, study = linked_pair(seed, correlation)
            keys = {"planned_rate_per_month": 1.3}
            both = settings_of(**keys), settings_of(**keys, learn_from=[earlier.write(folder)])
            for settings, own in zip(both, found, strict=True):
                own.append(scores(study, START + dt.timedelta(120), settings, 365))
        print_gain(f"Correlation {correlation}, day 120", *found)


def main(path, portfolios="20"):
    rows = pd.read_csv(path, dtype=str)
    first_sites(rows)
    print("\n| Without / with | WIS | Misplaced: countries | sites | Error of the gain |")
    with TemporaryDirectory() as folder:
        split_in_time(rows, Path(folder))
        simulated(int(portfolios), Path(folder))


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
