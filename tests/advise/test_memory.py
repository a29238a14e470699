"""What is new, standing, set aside or recovered, and the notes beside it."""

import io
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import trialpace
from tests.support.worlds import World, date
from trialpace.records.report import Digest, StudyLine, StudyReport
from trialpace.reports import study_mail, study_page
from trialpace.reports.sections.actions import action_table, calls_section, new_calls, top_actions
from trialpace.reports.workbook import workbook
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.ingest.log import read_log

pytestmark = pytest.mark.usefixtures("few_draws")

SETTINGS = {"target": 3000, "model": "constant", "season": "none"}
HOSTILE = '=HYPERLINK("x") <img src=x onerror=alert(1)>'


def study():
    """Eight sites with a subject every other day. Site 0 stops on day 200, and site 1 for days 250 to 319."""
    daily = np.zeros((8, 400), dtype=int)
    daily[:, ::2] = 1
    daily[0, 200:], daily[1, 250:320] = 0, 0
    return World(np.full(8, 0.5), np.zeros(8, dtype=int), daily)


def log_of(*rows):
    """Each row has the day, the site, the country, the note and the day until which."""
    dated = [(date(day), *texts, until and date(until)) for day, *texts, until in rows]
    return pd.DataFrame(dated, columns=["date", "site_id", "country", "note", "until"])


def analysis_on(day, last=None, log=None, simulated=None, **settings):
    analysis = (simulated or study()).analysis(day, [last] if last else [], **SETTINGS | settings)
    return (
        analysis if log is None else Analysis(replace(analysis.inputs, log=read_log([log], None, date(day))))
    )


def report_on(*arguments, **settings):
    return analysis_on(*arguments, **settings).report


def since(report):
    return [(one.site_id, one.since) for one in report.advice.actions]


@pytest.fixture(scope="module")
def reports():
    made, last = {}, None
    for day in (260, 261, 290, 291, 298, 335, 340):
        made[day] = last = report_on(day, last)
    return made


def test_an_action_keeps_its_first_date_and_a_new_one_comes_first(reports):
    assert since(reports[260]) == since(reports[261]) == [("S000", date(260))]
    assert since(reports[290]) == since(reports[291]) == [("S001", date(290)), ("S000", date(260))]
    assert reports[291].to_dict()["actions"][0]["since"] == str(date(290))
    assert StudyReport.from_dict(reports[335].to_dict()) == reports[335]


def test_a_new_call_is_told_in_full_for_a_week_and_all_standing_ones_in_one_line(reports):
    new, standing = top_actions(reports[291])
    assert new.startswith("Call site S001 (Spain): no subject for 6 weeks")
    assert standing.startswith("Still due: call site S000 (Germany), named since 18 Sep 2025, with")
    assert [one.site_id for one in new_calls(reports[291])] == ["S001"]
    (line,) = top_actions(reports[298])
    assert line.endswith("(And 1 more like it.)")
    assert not new_calls(reports[298])
    assert not calls_section(reports[298]).lines


def test_a_site_that_enrolls_again_has_recovered_and_is_new_if_it_stops_again(reports):
    simulated = study()
    simulated.daily[1, 300:320:2], simulated.daily[1, 320:] = 1, 0
    going = report_on(319, reports[298], simulated=simulated)
    assert calls_section(going).lines == ["Recovered: site S001 (10 subjects since 18 Oct 2025)."]
    assert ("S001", date(350)) in since(report_on(350, going, simulated=simulated))
    assert not reports[340].advice.past_actions


def test_a_site_in_a_pause_has_not_recovered_and_is_not_new_afterward(reports):
    pauses = [{"start": date(299), "end": date(305), "sites": ["S001"]}]
    paused = report_on(302, reports[298], pauses=pauses)
    assert (since(paused), calls_section(paused).lines) == ([("S000", date(260))], [])
    assert ("S001", date(290)) in since(report_on(309, paused, pauses=pauses))


def test_until_sets_a_call_aside_and_brings_it_back_first(reports):
    log = log_of((292, "s0", "", "Lead on leave", 305), (295, "S000", "", "Left a message", None))
    aside = report_on(298, reports[291], log)
    assert since(aside) == [("S001", date(290))]
    assert calls_section(aside).lines == ["Set aside until 2 Nov 2025: site S000 (Germany)."]
    assert aside.forecast == reports[298].forecast
    back = report_on(305, aside, log)
    assert since(back) == [("S000", date(260)), ("S001", date(290))]
    assert top_actions(back)[0].startswith("Call site S000 (Germany) again")


def test_notes_find_their_place_count_its_subjects_and_stay_text(reports):
    rows = [(249, "S001", "", HOSTILE, None), (280, "", "Germany", HOSTILE, 400), (285, "", "", "News", 400)]
    report = report_on(
        298, reports[291], log_of(*rows, (1, "SECRET", "", "x", None), (1, "", "SECRET", "x", None))
    )
    site, country, whole = report.advice.notes
    # The even days of 201 to 249; and of 263 to 280 and 281 to 298, at Germany's one working site.
    assert (site.before.days, site.before.enrolled, site.since.days, site.since.enrolled) == (49, 24, 49, 0)
    assert (country.country, country.before.enrolled, country.since.enrolled) == ("DEU", 9, 9)
    assert whole.since.enrolled == 6 * 7
    assert [one.site_id for one in report.advice.set_aside] == ["S000"]
    unknown = [one.message for one in report.findings if one.code == "log_unknown_name"]
    assert len(unknown) == 2
    assert "SECRET" not in report.model_dump_json()

    mail = study_mail(report)
    assert "It enrolled 9 in the 3 weeks since, and 9 in the 3 weeks before." in " ".join(mail.text.split())
    for html in (mail.html, study_page(report)):
        assert "&lt;img src=x" in html
        assert "<img src=x" not in html
    assert "HYPERLINK" in action_table(report).csv()
    line = StudyLine(study="aurora", title="", trouble=None, message=None, report=report)
    with zipfile.ZipFile(io.BytesIO(workbook(Digest(title="", day=date(298), studies=(line,))))) as book:
        assert b"HYPERLINK" in book.read("xl/sharedStrings.xml")
        assert not any(b"<f>" in book.read(name) for name in book.namelist())


def test_a_site_id_without_its_zeros_counts_only_where_it_is_plain_which_is_meant(tmp_path, cli):
    names = {"S000": "007", "S001": "01", "S002": "001"}
    study().enrollments(298).replace(names).to_csv(export := tmp_path / "export.csv", index=False)
    log = log_of((280, 7, "", "Plain", None), (280, 1, "", "In doubt", None), (280, "01", "", "Exact", None))
    log.to_csv(file := tmp_path / "log.csv", index=False)
    found = trialpace.forecast(export, 3000, model="constant", log=log).to_dict()
    assert [(one["site_id"], one["note"]) for one in found["advice"]["notes"]] == [
        ("007", "Plain"),
        ("01", "Exact"),
    ]
    printed = cli("forecast", export, "--target", 3000, "--model", "constant", "--log", file).out
    assert 'Site 007: "Plain"' in printed
    with pytest.raises(trialpace.InputError, match="log must be"):
        trialpace.forecast(export, 3000, log=tmp_path / "missing.csv")


def test_a_slipping_commitment_ranks_a_call_and_earns_it_a_line_in_a_long_trial():
    daily = np.zeros((80, 400), dtype=int)
    daily[:, ::4] = 1
    daily[0, 340:], daily[1, 300:] = 0, 0
    simulated = World(np.full(80, 0.25), np.zeros(80, dtype=int), daily)
    settings = {"simulated": simulated, "target": 13_000, "deadline": date(900)}
    plain = report_on(399, **settings)
    assert [(one.site_id, one.days < 7) for one in plain.advice.actions] == [("S000", True), ("S001", True)]
    assert "site S00" not in study_mail(plain).text
    promised = report_on(399, country_targets={"ESP": 9000}, **settings)
    assert [one.site_id for one in promised.advice.actions] == ["S001", "S000"]
    assert [one.site_id for one in new_calls(promised)] == ["S001"]


def test_a_site_that_trails_its_own_target_is_called_until_it_keeps_the_promised_pace():
    simulated = study()
    simulated.daily[:, ::2] = 1
    # All have 100 subjects in 200 days of 400. S001 is within chance of what is due, and S002 far behind.
    sites = simulated.sites.assign(target=["", "230", "400", *[""] * 5])
    settings = {"simulated": simulated, "sites": sites, "deadline": date(399), "target": 1500}
    report = report_on(199, **settings)
    assert [one.name for one in report.forecast.slipping] == ["S002", "S001"]
    assert "Call site S002 (France): 100 enrolled of its target of 400, with 200 due by now." in " ".join(
        top_actions(report)
    )
    # Half a subject a day more, on 4 a day, takes a ninth off the 175 days to go.
    assert [one.days for one in report.advice.actions] == [pytest.approx(175 / 9, abs=2)]
    simulated.daily[2, 200:] = 1
    later = analysis_on(230, report, **settings).calls
    assert (later.actions, [one.recovered for one in later.past_actions]) == ((), [False])


def test_an_idle_site_recovers_at_half_the_average_pace_and_not_by_one_subject():
    simulated = study()
    simulated.daily[0] = 0
    settings = {"simulated": simulated, "calls": {"below_share": 0}}
    first = report_on(199, **settings)
    for day, recovered in ((205, False), (202, False), (208, True)):
        simulated.daily[0, day] = 1
        (past,) = analysis_on(209, first, **settings).calls.past_actions
        assert (past.rule, past.recovered) == ("never_enrolled", recovered)


def test_a_note_finds_a_country_by_any_name_and_a_region_in_any_case(reports):
    sites = study().sites.replace("FRA", "North Region")
    log = log_of(*((280, "", name, "Met", None) for name in ("España", "uk", "DE", "north region")))
    report = report_on(298, reports[291], log, sites=sites)
    assert [one.country for one in report.advice.notes] == ["ESP", "GBR", "DEU", "North Region"]


def test_a_call_that_a_silence_hid_is_new_once_it_is_shown(reports):
    simulated = study()
    simulated.daily[:, 276:291] = 0
    quiet = report_on(290, reports[261], simulated=simulated)
    assert "S001" in dict(since(quiet))
    assert "S001" not in study_mail(quiet).text
    after = report_on(298, quiet, simulated=simulated)
    assert since(after) == [("S001", date(298)), ("S000", date(260))]
    assert top_actions(after)[0].startswith("Call site S001")
    assert not after.advice.past_actions
