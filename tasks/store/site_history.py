"""Finds the sites at which a study's exports have had each subject."""

from collections.abc import Sequence

import pandas as pd

from trialpace.tasks.store.connection import Store
from trialpace.tasks.store.snapshots import reading_of, snapshot_heads


def load_stays(store: Store, chain_ids: Sequence[int]) -> pd.DataFrame | None:
    """Gives a line for each subject and site: `country`, `first_seen_on`, and `shared_id` if one export had
    the id twice. None if no subject ever had two sites.

    A later export of the same date is a correction, so only the last of each date counts. Exports whose
    sites or subjects came from another column than in the last of `chain_ids` do not.
    """
    query = "SELECT 1 FROM enrollments WHERE subject_id IS NOT NULL GROUP BY subject_id"
    if not store.rows(f"{query} HAVING min(site_id) < max(site_id) LIMIT 1"):
        return None
    revisions = {head.as_of: head.id for head in snapshot_heads(store) if head.id in chain_ids}
    readings = {number: reading_of(store, number).columns for number in revisions.values()}
    columns = {number: (named.get("subject"), named.get("site")) for number, named in readings.items()}
    alike = [number for number in columns if columns[number] == columns[chain_ids[-1]]]
    stays = store.execute(
        """WITH sightings AS (
                SELECT subject_id, site_id, country, as_of,
                       count(*) OVER (PARTITION BY snapshot_id, subject_id) > 1 AS shared_id
                FROM snapshot_enrollments JOIN snapshots USING (snapshot_id)
                WHERE snapshot_id IN (SELECT unnest(?::VARCHAR::INTEGER[]))
                  AND subject_id IS NOT NULL AND site_id IS NOT NULL
            )
            SELECT subject_id, site_id, arg_max(country, as_of) AS country,
                   min(as_of) AS first_seen_on,
                   bool_or(bool_or(shared_id)) OVER (PARTITION BY subject_id) AS shared_id
            FROM sightings GROUP BY subject_id, site_id ORDER BY subject_id, site_id""",
        [tuple(alike)],
    ).df()
    return stays.astype(dict.fromkeys(("subject_id", "site_id", "country"), "str") | {"shared_id": "bool"})
