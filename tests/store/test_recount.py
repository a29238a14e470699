"""A study that ran under the first edition of the counting rules goes on, and is told what changed."""

import hashlib

import duckdb
import pytest

from tests.support.nights import Unmailed, first_night
from tests.support.portfolios import Study, configure, day

pytestmark = pytest.mark.usefixtures("few_draws")

EVENTS = "[events]\ntargets = { final = 20 }"


def export(ago, header="", cells=lambda n: "", without=0):
    """One subject a day, 40 on the last day."""
    rows = (f"S{n},{'ABC'[n % 3]},{day(39 - n)},{cells(n)}\n" for n in range(40 - ago - without))
    return f"subject_id,site_id,enrolled_on,{header}\n" + "".join(rows)


def change(study, sql):
    with duckdb.connect(study.path / "study.duckdb") as store:
        store.execute(sql)


def ran_before(folder, text, more="", target=100, sites=None):
    """Runs a study on an export in which the first edition would have seen what this one sees in `text`."""
    # Only the tests of a site list count mail.
    study = (Study if sites else Unmailed)(configure(folder)).configure(more, target=target)
    if sites:
        (study.path / "sites.csv").write_text(sites)
    study.drop(3, text=text)
    first_night(study)
    change(study, """UPDATE snapshots SET description = replace(description, '"edition":2,', '')""")
    return study


def message(study, code):
    return next(one["message"] for one in study.report()["findings"] if one["code"] == code)


def mails(study):
    return len(list((study.root / "outbox").glob("*.eml")))


def every_fourth(n):
    return int(n % 4 == 0)


def test_marked_rows_leave_the_count_without_a_quarantine_and_the_next_report_says_why(tmp_path):
    study = ran_before(tmp_path, export(3))
    for ago in (2, 1):
        study.drop(ago, text=export(ago, "is_deleted", every_fourth))
    assert study.run().status.trouble is None
    assert study.report()["enrolled"] == 39 - 10
    assert "upgraded: it now leaves out 10 subjects" in message(study, "recounted")
    study.drop(0, text=export(0, "is_deleted", every_fourth))
    study.run()
    assert "recounted" not in study.codes()


def test_a_file_that_is_cut_off_is_quarantined_even_then(tmp_path):
    study = ran_before(tmp_path, export(3))
    study.drop(text=export(0, "is_deleted", every_fourth, without=15))
    assert study.run().status.trouble == "quarantined"


def test_a_study_that_censoring_dates_completed_is_reported_on_again(tmp_path):
    study = ran_before(tmp_path, export(3, "event_on", lambda n: day(3)), EVENTS, target=37)
    assert study.report()["milestones"]["final"]["reached_on"]
    study.drop(text=export(3, "event_on,has_event", lambda n: f"{day(3)},{every_fourth(n)}"))
    assert study.run().status.trouble is None
    assert study.report()["events"]["observed"] == 10
    assert "leaves out 27 events" in message(study, "recounted")


def test_a_question_that_was_never_asked_is_a_warning_until_it_is_answered(tmp_path):
    study = ran_before(tmp_path, export(3))

    def run(ago, status):
        study.drop(ago, text=export(ago, "status", lambda n: status if n == 5 else "Active"))
        return study.run().status.trouble

    assert (run(3, "Parked"), run(2, "Parked")) == (None, None)
    assert "may be wrong until this is answered" in message(study, "unknown_status")
    assert (run(1, "Active"), run(0, "Parked")) == (None, "quarantined")


@pytest.mark.parametrize(
    ("status", "code"), [("Open", "site_list_reread"), ("Closed", "site_closed_without_date")]
)
def test_a_site_list_that_is_read_otherwise_waits_for_the_next_export(tmp_path, status, code):
    study = ran_before(tmp_path, export(3), sites="site_id\nA\nB\nC\n")
    text = "site_id,Open to recruitment,status\n" + "".join(f"{site},{day(60)},{status}\n" for site in "ABC")
    (study.path / "sites.csv").write_text(text)
    digest = hashlib.sha256(text.encode()).hexdigest()
    change(
        study, f"UPDATE site_lists SET sha256 = '{digest}'; UPDATE reports SET site_list_sha256 = '{digest}'"
    )
    assert (study.run().status.trouble, mails(study)) == (None, 1)
    study.drop(text=export(0))
    study.run()
    assert code in study.codes()
    assert (study.run().status.trouble, mails(study)) == (None, 2)


def test_targets_that_an_earlier_release_did_not_read_bring_no_mail_and_no_warning(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr("trialpace.tasks.ingest.site_list._read_targets", lambda *_: [])
        study = ran_before(tmp_path, export(3), sites="site_id,Enrollment Target\nA,40\nB,30\nC,30\n")
    assert (study.run().reported, mails(study)) == (False, 1)
    study.drop(text=export(0))
    study.run()
    assert "site_list_reread" not in study.codes()
    assert sorted(one["target"] for one in study.report()["commitments"]) == [30, 30, 40, 100]
