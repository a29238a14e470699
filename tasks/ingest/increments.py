"""Merges exports that hold only what is new or changed."""

from dataclasses import replace

import pandas as pd

from trialpace.records.export import Export
from trialpace.records.finding import finding
from trialpace.records.names import site_key
from trialpace.records.wording import plural


def merge_increment(previous: Export, increment: Export) -> Export:
    """Gives the study's whole state after an increment, under the increment's name, hash and date.

    A subject's new row replaces the old one. Without subjects, the rows of a site and date replace those of
    the same site and date. Either way, merging one increment twice changes nothing. Enrollments that are
    carried over have row 0, since they are in no row of this file.
    """
    old, new = previous.enrollments, increment.enrollments
    name = ", ".join(increment.files)
    spelling = {site_key(site): site for site in old["site_id"].dropna().unique()}
    sites = {site: spelling.get(site_key(site), site) for site in new["site_id"].dropna().unique()}
    new = new.assign(site_id=new["site_id"].map(sites).astype("str"))
    findings = []
    if increment.reading.columns.get("subject"):
        if increment.reading.layout == "ODM":
            # A transaction that corrects a date need not repeat the subject's site.
            before = old.drop_duplicates("subject_id").set_index("subject_id")
            new = new.fillna(
                {place: new["subject_id"].map(before[place]) for place in ("site_id", "country", "cohort")}
            )
        replaced = old["subject_id"].isin(new["subject_id"].dropna())
        withdrawn = old["subject_id"].isin(increment.excluded)
        added = new[~new["subject_id"].isin(old["subject_id"])]
        alike = (
            added["subject_id"]
            .str.lstrip("0")
            .isin(old.loc[~replaced, "subject_id"].dropna().str.lstrip("0"))
        )
        if alike.any():
            message = (
                f"{name}: the ids of {plural(int(alike.sum()), 'new subject')} differ from earlier ones "
                "only in leading zeros, so they may be counted twice. Export the ids as before."
            )
            findings.append(finding("error", "subject_near_match", message, added.loc[alike, "row"]))
    else:
        replaced = pd.Series(_site_days(old).isin(_site_days(new)), old.index)
        withdrawn = pd.Series(False, old.index)
        if replaced.any():
            message = (
                f"{name} has no subjects, so its rows replace "
                f"{plural(int(replaced.sum()), 'earlier enrollment')} with the same site and date. Each "
                "increment must hold the whole of its days or months."
            )
            findings.append(finding("warning", "increment_overlaps", message))
    carried = old[~replaced & ~withdrawn].assign(row=0)
    merged = pd.concat([carried, new], ignore_index=True).astype(new.dtypes.to_dict())
    own_rule = increment.rule.replace(" enrolled:", "", 1)
    rule = f"{len(merged)} enrolled: {len(carried)} from earlier exports, and {own_rule}"
    if withdrawn.any():
        rule += f"; {int(withdrawn.sum())} taken back"
    return replace(
        increment,
        enrollments=merged,
        screenings=_merged_screenings(previous, increment, merged),
        follow_up=_merged_follow_up(previous, increment, merged),
        unselected_sites=tuple(sorted({*previous.unselected_sites, *increment.unselected_sites})),
        rule=rule,
        findings=(*increment.findings, *findings),
    )


def _merged_screenings(previous: Export, increment: Export, enrollments: pd.DataFrame) -> pd.DataFrame | None:
    old, new = previous.screenings, increment.screenings
    if old is None or new is None:
        return new
    # A subject who had no id while in screening is known again by its site and screening date.
    by_day = old["subject_id"].isna() & _site_days(old, "screened_on").isin(_site_days(new, "screened_on"))
    carried = old[~by_day & ~old["subject_id"].isin(new["subject_id"].dropna())].assign(row=0)
    merged = pd.concat([carried, new], ignore_index=True)
    # The randomization may come in another increment than the screening.
    dates = enrollments.dropna(subset="subject_id").drop_duplicates("subject_id").set_index("subject_id")
    enrolled_on = dates["enrolled_on"].reindex(merged["subject_id"]).set_axis(merged.index)
    taken_back = (merged["outcome"] == "randomized") & merged["subject_id"].notna() & enrolled_on.isna()
    merged["outcome"] = merged["outcome"].mask(enrolled_on.notna(), "randomized")
    merged["decided_on"] = enrolled_on.fillna(merged["decided_on"])
    return merged[~taken_back].reset_index(drop=True).astype(new.dtypes.to_dict())


def _merged_follow_up(previous: Export, increment: Export, enrollments: pd.DataFrame) -> pd.DataFrame | None:
    old, new = previous.follow_up, increment.follow_up
    if old is None or new is None:
        return new
    merged = pd.concat([old.assign(row=0), new]).drop_duplicates("subject_id", keep="last")
    return merged[merged["subject_id"].isin(enrollments["subject_id"])].reset_index(drop=True)


def _site_days(rows: pd.DataFrame, day: str = "enrolled_on") -> pd.MultiIndex:
    places = rows.reindex(columns=["site_id", "cohort"]).astype("str").fillna("")
    return pd.MultiIndex.from_arrays([places["site_id"], places["cohort"], rows[day]])
