"""Exports of real systems, against answers that were worked out from the files by other means."""

import json

import pytest

from tests.ingest import writers
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.ingest import read_export

# Flags choose a study's own field or filter, and nothing else.
FLAGS = {
    "openclinica/docetaxel_demo_odm13_full.xml": ["--date", "I_ELIGI_INFORMED_CONSENT_DAT"],
    "openclinica/DERIVED_docetaxel_demo_TAB.tsv": ["--date", "INFORMED_CONSENT_DAT_E1_C2"],
    "castor/api_library_study_archived.csv": ["--date", "ic_date"],
    "rave/clinical_view_VITAL.csv": ["--date", "VDAT"],
    "rave/rws_audit_records_odm.xml": ["--date", "RAND.DSSTDT"],
    "secutrial/s_export_XML_CTU05_20191115-092559_CDISC.zip": ["--date", "FF.VISITDY"],
    "generic/DERIVED_ds_raw.csv": [
        "--date",
        "IT.DSSTDAT",
        "--site",
        "PATNUM",
        "--where",
        "IT.DSDECOD=Randomized",
    ],
}
ANSWERS = 29
KEYS = ("enrolled", "sites", "first", "last", "by_site")


@pytest.fixture(scope="module")
def answers(shared):
    listed = json.loads((shared / "exports/expected.json").read_text(encoding="utf-8"))
    wanted = [answer for answer in listed if "time of entry" not in answer["enrolled_rule"]]
    assert len(wanted) == ANSWERS
    return wanted


def assert_answer(facts, expected):
    """A site with one subject may go by a number. Its own name is tested with a site list."""
    totals = {key: value for key, value in expected.items() if key != "by_site"}
    assert {key: facts[key] for key in totals} == totals
    if "by_site" not in expected:
        return
    by_site, wanted = facts["by_site"], expected["by_site"]
    named = {site: count for site, count in by_site.items() if not site.startswith("Unnamed site")}
    assert named.items() <= wanted.items()
    assert [1] * (len(by_site) - len(named)) == [wanted[site] for site in wanted.keys() - named.keys()]


@pytest.mark.parametrize("number", range(ANSWERS))
def test_a_sample_gives_its_known_answer(cli, shared, answers, number, write):
    answer = answers[number]
    files = [shared / "exports" / name for name in answer["files"]]
    flags = FLAGS.get(answer["files"][0], [])
    expected = {key: answer[key] for key in KEYS if key in answer}
    if answer["first"] is None:
        outcome = cli("check", *files, "--json")
        assert outcome.status == 2
        assert "has no enrollment date" in outcome.err
        assert_answer(outcome.json, expected)
        return
    outcome = cli("check", *files, *flags, "--json")
    assert outcome.status == 0, outcome.err
    assert_answer(outcome.json, expected)
    if "by_site" in expected and outcome.json["by_site"] != expected["by_site"]:
        sites = write(writers.delimited([["site_id"], *zip(expected["by_site"])]), "sites.csv")
        assert cli("check", *files, *flags, "--sites", sites, "--json").json["by_site"] == expected["by_site"]


@pytest.mark.parametrize(
    ("names", "enrolled"),
    [("sdtm/phuse_abc_*", 159), ("secutrial/*TES05*", 7), ("viedoc/*.csv", 23), ("generic/*ds_raw.csv", 254)],
)
def test_a_study_made_from_a_sample_reads_it_with_no_flags(cli, shared, tmp_path, names, enrolled):
    files = list((shared / "exports").glob(names))
    flags = FLAGS.get(files[0].relative_to(shared / "exports").as_posix(), [])
    assert cli("init", tmp_path, "S", "--export", *files, "--target", 500, *flags).status == 0
    study = open_portfolio(tmp_path).study("S")
    assert len(read_export(list(study.inbox.iterdir()), study.settings().export).enrollments) == enrolled


def test_the_rule_is_printed_with_the_count(cli, shared):
    outcome = cli("check", shared / "exports/sdtm/pilot_dm.xpt")
    assert outcome.out.startswith("254 enrolled: rows with RFSTDTC, less 52 screen failures\n")


def test_a_ctms_site_list_is_read_under_its_own_column_names(cli, shared):
    folder = shared / "exports/ctms_irt"
    outcome = cli("check", folder / "DERIVED_edc_enroll.csv", "--sites", folder / "ctms_site.csv")
    assert "176 sites in ctms_site.csv" in outcome.out
    assert 'activated_on from "site_active_dt"' in outcome.out
    assert "Warning" not in outcome.out
