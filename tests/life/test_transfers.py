"""Subjects whose site changes. Before any change, sites A, B and C have ten each."""

import datetime as dt

import pytest

from tests.support.nights import take_in
from tests.support.portfolios import MARKER, export_text
from trialpace.tasks.load.stored import stored_study

pytestmark = pytest.mark.usefixtures("few_draws")

LONG_AGO = dt.date(2025, 1, 31)
EVEN = {"A": 10, "B": 10, "C": 10}
MOVE = (f"{MARKER}-0,A", f"{MARKER}-0,B")


def sites_after(study, *changes, same_day=False):
    """An export, and then one for each change of its text. They are stored, but not reported on."""
    for at, (old, new) in enumerate([("", ""), *changes]):
        study.drop(
            0 if same_day else len(changes) - at, text=export_text(last_day=LONG_AGO).replace(old, new)
        )
        take_in(study)
    return stored_study(study.path)[0].export.enrollments["site_id"].value_counts().to_dict()


@pytest.mark.parametrize(
    ("settings", "changes", "expected"),
    [
        ("", [MOVE, (MOVE[0], f"{MARKER}-0,C")], EVEN),
        ("", [(",A,", ",B,")], {"B": 20, "C": 10}),
        ("", [(",A,", ",Athens,")], {"Athens": 10, "B": 10, "C": 10}),
        ("keep_first_site = false", [MOVE], {"A": 9, "B": 11, "C": 10}),
        (f'site_corrections = {{ {MARKER}-0 = "c" }}', [MOVE], {"A": 9, "B": 10, "C": 11}),
    ],
    ids=["moved twice", "a site is gone", "a site is renamed", "turned off", "corrected"],
)
def test_the_site_that_enrolled_a_subject_keeps_the_credit(study, settings, changes, expected):
    assert sites_after(study.configure(settings), *changes) == expected


def test_the_site_list_tells_a_handover_to_a_new_site_from_a_renaming(study):
    (study.path / "sites.csv").write_text("site_id\nA\nB\nC\nD\n")
    assert sites_after(study, (",A,", ",D,")) == EVEN


def test_a_second_export_of_one_date_is_a_correction(study):
    assert sites_after(study, MOVE, same_day=True) == {"A": 9, "B": 11, "C": 10}


def test_no_subject_is_named_when_a_correction_is_faulty(study, mailbox, cli):
    study.drop(1)
    study.drop(text=export_text().replace(*MOVE))
    study.configure(f'[site_corrections]\n{MARKER}-99 = "B"').run()
    assert {"correction_unused", "subjects_transferred", "sites_changed"} <= study.codes()
    assert "The new site counts" not in mailbox.letters[0].text
    assert cli("render", study.root, "alpha", "--refit").status == 0
    status = study.configure(f"[site_corrections]\n{MARKER}-0 = true").run().status
    assert '"SUBJECT" = "SITE"' in status.message
    assert MARKER not in str([study.report(), status, [letter.text for letter in mailbox.letters]])
