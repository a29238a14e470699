"""Exports that hold only what is new or changed."""

from dataclasses import replace

import pandas as pd

from trialpace.records.export import Export
from trialpace.tasks.ingest.identities import site_key
from trialpace.tasks.ingest.wording import counted, finding


def merge_increment(previous: Export, increment: Export) -> Export:
    """The study's whole state after an increment, under the increment's name, hash and date.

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
                f"{name}: the ids of {counted(int(alike.sum()), 'new subject')} differ from earlier ones only in "
                "leading zeros, so they may be counted twice. Export the ids as before."
            )
            findings.append(finding("error", "subject_near_match", message, added.loc[alike, "row"]))
    else:
        replaced = pd.Series(_site_days(old).isin(_site_days(new)), old.index)
        withdrawn = pd.Series(False, old.index)
        if replaced.any():
            message = (
                f"{name} has no subjects, so its rows replace {counted(int(replaced.sum()), 'earlier enrollment')} "
                "with the same site and date. Each increment must hold the whole of its days or months."
            )
            findings.append(finding("warning", "increment_overlaps", message))
    carried = old[~replaced & ~withdrawn].assign(row=0)
    merged = pd.concat([carried, new], ignore_index=True).astype(new.dtypes.to_dict())
    rule = f"{len(merged)} enrolled: {len(carried)} from earlier exports, and {increment.rule.replace(' enrolled:', '', 1)}"
    if withdrawn.any():
        rule += f"; {int(withdrawn.sum())} taken back"
    return replace(increment, enrollments=merged, rule=rule, findings=(*increment.findings, *findings))


def _site_days(enrollments: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([enrollments["site_id"].fillna(""), enrollments["enrolled_on"]])
