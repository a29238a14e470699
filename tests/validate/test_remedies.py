"""Each remedy that a finding of validation offers is followed, and ends in the right count."""

import datetime as dt
import shlex

import pytest

from tests.support.portfolios import DAY, day
from trialpace.records.export import ExportSettings
from trialpace.tasks.load.exports import check_snapshot, read_site_list, read_snapshot

pytestmark = pytest.mark.usefixtures("few_draws")

EVENTS = '[export]\nevent = "event_on"'


def subjects(count=30, first=0):
    """One a day up to DAY, at three sites in turn. The first ten have had an event."""
    return [
        {
            "subject_id": f"S{first + n:03}",
            "site_id": "ABC"[n % 3],
            "country": "DEU",
            "enrolled_on": day(count - 1 - n),
        }
        | {"event_on": day(2) if n < 10 else "", "dropped_out_on": "", "last_contact_on": ""}
        for n in range(count)
    ]


def text_of(rows):
    return "\n".join(",".join(map(str, row)) for row in [rows[0], *(row.values() for row in rows)]) + "\n"


def changed(at, **cells):
    rows = subjects()
    rows[at] |= cells
    return rows


def site_list(**lines):
    lines = dict.fromkeys("ABC", f"{day(40)},") | lines
    return "site_id,activated_on,closed_on\n" + "".join(
        f"{site},{dates}\n" for site, dates in lines.items() if dates
    )


@pytest.fixture(scope="module")
def check(tmp_path_factory):
    """Gives an export's findings and count. Most remedies end in the same files, which are checked once."""
    folder, known = tmp_path_factory.mktemp("exports"), {}

    def findings_and_count(rows, sites=None, name=f"export_{DAY}.csv", **settings):
        if (case := repr((rows, sites, name, settings))) not in known:
            (path := folder / name).write_text(text_of(rows))
            (folder / "sites.csv").write_text(sites or "")
            settings = ExportSettings(event="event_on", **settings)
            listed = read_site_list(folder / "sites.csv", settings) if sites else None
            snapshot = read_snapshot(path, settings, modified=dt.datetime.combine(day(-60), dt.time(12)))
            snapshot, findings = check_snapshot(snapshot, listed, settings, today=day(-60))
            known[case] = findings, len(snapshot.export.enrollments)
        return known[case]

    return findings_and_count


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        ({"subject_id": "S001"}, "duplicate_subject"),
        ({"subject_id": ""}, "missing_subject"),
        ({"site_id": ""}, "missing_site"),
        ({"country": "FRA"}, "site_in_two_countries"),
        ({"enrolled_on": day(-9)}, "future_date"),
        ({"enrolled_on": day(-1)}, "next_day_date"),
        ({"enrolled_on": day(9 + 365)}, "stray_date"),
        ({"event_on": day(29)}, "event_before_enrollment"),
        ({"event_on": day(-9)}, "future_event"),
        ({"dropped_out_on": day(29)}, "impossible_follow_up"),
        ({"dropped_out_on": day(-9)}, "impossible_follow_up"),
        ({"last_contact_on": day(-9)}, "impossible_follow_up"),
    ],
    ids=str,
)
def test_correcting_the_row_that_a_finding_points_at_mends_the_export(check, cells, code):
    rows = changed(20, **cells)
    (finding,) = check(rows)[0]
    assert finding.code == code
    for row in finding.rows:
        rows[row - 2] = subjects()[row - 2]
    assert check(rows) == ((), 30)


VISITS = [row | {"visit": visit} for row in subjects() for visit in ("Day 1", "Week 4")]
RESTARTING = [row | {"subject_id": str(n // 3 + 1)} for n, row in enumerate(subjects())]
EARLY = changed(20, enrolled_on=day(9 + 365), site_id="D")
LOCAL = [row | {"site_id": row["site_id"].replace("C", "Essen")} for row in subjects()]
ABROAD = changed(20, country="FRA")


@pytest.mark.parametrize(
    ("code", "given", "remedy"),
    [
        ("duplicate_subject", {"rows": VISITS}, {"where": {"visit": "Day 1"}}),
        ("duplicate_subject", {"rows": RESTARTING}, {"subject": "site_id + subject_id"}),
        ("future_date", {"name": f"export_{day(2)}.csv"}, {"name": f"export_{DAY}.csv"}),
        ("next_day_date", {"name": f"export_{day(1)}.csv"}, {"name": f"export_{DAY}.csv"}),
        ("future_as_of", {"name": f"export_{day(-365)}.csv"}, {"name": f"export_{DAY}.csv"}),
        ("dated_by_saving", {"name": "export.csv"}, {"name": f"export_{DAY}.csv"}),
        ("stray_date", {"rows": EARLY}, {"sites": site_list(D=f"{day(380)},")}),
        ("stray_date", {"sites": site_list(A=f"{day(4000)},", D=f"{day(9)},")}, {"sites": site_list()}),
        ("site_in_two_countries", {"rows": ABROAD}, {"rows": changed(20, country="FRA", site_id="D")}),
        ("unknown_site", {"sites": site_list(C=None)}, {"sites": site_list()}),
        ("unknown_site", {"rows": LOCAL, "sites": site_list()}, {"site_aliases": {"Essen": "C"}}),
        ("before_activation", {"sites": site_list(A=f"{day(20)},")}, {"sites": site_list()}),
        ("after_closure", {"sites": site_list(A=f"{day(40)},{day(9)}")}, {"sites": site_list()}),
    ],
    ids=lambda value: value if isinstance(value, str) else "+".join(value),
)
def test_the_setting_or_name_or_site_list_that_a_finding_asks_for_mends_it(check, code, given, remedy):
    given = {"rows": subjects()} | given
    assert code in [finding.code for finding in check(**given)[0]]
    assert check(**given | remedy) == ((), 30)


WHOLE = [
    *subjects()[:9],
    subjects(1, first=900)[0] | {"site_id": "D", "enrolled_on": day(20), "event_on": ""},
    *subjects()[9:],
]
UNLIKE_THE_LAST = {
    "a whole site is gone": subjects(),
    "cut off, or an older copy": WHOLE[:-4],
    "4 of the 30 subjects": WHOLE[4:],
    "have changed. It may be another study's": [
        row | {"enrolled_on": row["enrolled_on"] - dt.timedelta(50)} for row in WHOLE
    ],
    "more subjects": WHOLE + [row | {"enrolled_on": DAY, "event_on": ""} for row in subjects(68, first=100)],
    "10 of the 10 events": [row | {"event_on": ""} for row in WHOLE],
}


def accept_as_told(cli, status):
    assert cli(*shlex.split(status.message.rpartition("with: trialpace ")[2])).status == 0


def test_an_export_that_is_unlike_the_last_ends_in_its_count_if_accepted_or_sent_again(study, cli, mailbox):
    study.configure(EVENTS).drop(1, text=text_of(WHOLE[:-1]))
    assert study.run().status.trouble is None
    for words, rows in UNLIKE_THE_LAST.items():
        study.drop(text=text_of(rows))
        status = study.run().status
        assert (status.trouble, status.forecast.enrolled) == ("quarantined", 30), words
        for text in (status.message, " ".join(mailbox.letters[-1].text.split())):
            assert words in text
            assert "trialpace accept" in text
        assert study.report()["enrolled"] == 30
    study.drop(text=text_of(WHOLE))
    assert study.run().status.forecast.enrolled == 31
    reports = [bool(letter.attachments) for letter in mailbox.letters]
    assert reports == [True, *[False] * len(UNLIKE_THE_LAST), True]

    study.drop(-1, text=text_of(subjects()))
    accept_as_told(cli, study.run().status)
    assert (study.report()["enrolled"], study.run().status.trouble) == (30, None)


@pytest.mark.parametrize("remedy", ["target", "where", "accept"])
def test_a_first_report_far_past_its_target_waits_for_an_answer(study, cli, mailbox, remedy):
    rows = [row | {"part": "B" if n % 5 == 0 else "A"} for n, row in enumerate(subjects())]
    study.configure(target=7).drop(21, text=text_of(rows[:9]))
    study.drop(text=text_of(rows))
    status = study.run().status
    assert (status.trouble, status.forecast) == ("quarantined", None)
    assert "30 enrollments, which is several times the target of 7" in status.message
    assert study.run().status.trouble == "quarantined"
    assert [bool(letter.attachments) for letter in mailbox.letters] == [False]

    if remedy == "target":
        study.configure(target=70)
    elif remedy == "where":
        study.configure('[export]\nwhere = { part = "B" }', target=7)
    else:
        accept_as_told(cli, status)
    status = study.run().status
    assert (status.trouble, status.forecast.enrolled) == (None, 6 if remedy == "where" else 30)


def test_a_first_report_far_past_its_last_event_target_waits_for_an_answer(study):
    rows = [row | {"event_on": row["enrolled_on"] if n % 2 else ""} for n, row in enumerate(subjects())]
    study.configure("[events]\ntargets = { final = 5 }").drop(text=text_of(rows))
    assert "15 events, which is several times the last target of 5" in study.run().status.message
    assert study.run().status.trouble == "quarantined"
    study.configure("[events]\ntargets = { interim = 5, final = 50 }")
    assert (study.run().status.trouble, study.report()["events"]["observed"]) == (None, 15)
