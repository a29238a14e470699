"""Values that are planted in an export's cells reach no output, and their subjects count."""

import json
import re
import tarfile
import zipfile

import duckdb
import pandas as pd
import pytest

from tests.store.keep_release import NOW, RELEASED
from tests.support.nights import unmailed
from tests.support.portfolios import DIGEST, LEAD, MARKER, Study, configure, day, night

pytestmark = pytest.mark.usefixtures("few_draws")

PLANTED = {
    (3, "site"): "MRN 4471902",
    (11, "site"): "Vreni Quill",
    (14, "site"): f"{MARKER}-20",
    (5, "country"): "Bodo Rusk",
    (8, "cohort"): "Cleo Stoat",
}
PRIVATE = re.compile(f"4471902|Vreni|Bodo|Cleo|Zorbamab|Dummy tablet|{MARKER}")


def export(planted=PLANTED, subjects=range(30)):
    rows = [
        {
            "subject_id": f"{MARKER}-{n}",
            "site": "ABC"[n % 3],
            "country": "DE",
            "cohort": "Adults",
            "enrolled_on": day(29 - n),
            "TRT01P": ("Zorbamab", "Dummy tablet")[n % 2],
        }
        | {column: cell for (row, column), cell in planted.items() if row == n}
        for n in subjects
    ]
    return pd.DataFrame([*rows, {"subject_id": "failed", "TRT01P": "Screen Failure"}]).to_csv(index=False)


def text_of(path):
    if path.suffix == ".parquet":
        return pd.read_parquet(path).to_csv()
    if path.suffix in (".xlsx", ".pptx"):
        with zipfile.ZipFile(path) as parts:
            return "".join(parts.read(name).decode() for name in parts.namelist() if name.endswith(".xml"))
    # Pictures and downloads are in base 64, where any four letters may occur.
    return re.sub(r"base64,[\w+/=]+", "", path.read_text(encoding="utf-8"))


def test_no_output_has_a_planted_value(tmp_path, mailbox, cli, caplog):
    root, made = configure(tmp_path / "portfolio", mailbox.toml() + DIGEST), tmp_path / "made"
    study = Study(root).configure('[export]\ncohort = "cohort"')
    first = study.drop(1, text=export(subjects=range(29)))
    assert study.run().status.forecast.enrolled == 29
    assert {"unnamed_site", "unknown_country"} <= study.codes()
    study.drop(text=export(subjects=[0, *range(15, 30)]))
    assert study.run().status.trouble == "quarantined"
    assert len(mailbox.to(LEAD)) == 2

    made.mkdir()
    outcomes = [
        *(cli("check", first, "--cohort", "cohort", *flags) for flags in ([], ["--json"])),
        cli("forecast", first, "--target", 100, "--model", "constant", "--report", made / "alone.html"),
        *(cli("render", root, "alpha", "--report", made / name) for name in ("one.xlsx", "one.pptx")),
        *(cli("tables", root, made / name) for name in ("all.xlsx", "parquet")),
    ]
    assert [outcome.status for outcome in outcomes] == [0] * len(outcomes)
    outcomes += [cli("status", root), cli("status", root, "--json")]
    files = [path for folder in (made, root / "reports") for path in folder.rglob("*.*") if path.is_file()]
    parts = [part for letter in mailbox.letters for part in letter.message.walk()]
    texts = {str(path): text_of(path) for path in files} | {
        "terminal": str([(outcome.out, outcome.err) for outcome in outcomes]),
        "mail": str([part.get_content() for part in parts if part.get_content_maintype() == "text"]),
        "logs": caplog.text,
    }
    assert {".html", ".json", ".xlsx", ".pptx", ".parquet"} <= {path.suffix for path in files}
    assert "Unnamed site" in texts[str(made / "one.xlsx")]
    for place, text in texts.items():
        assert not PRIVATE.search(re.sub(r"base64,[\w+/=]+", "", text)), place


def test_a_corrected_cell_leaves_no_site_behind_and_holds_nothing_up(study):
    study = unmailed(study)
    study.drop(1, text=export(subjects=range(29)))
    study.run()
    study.drop(text=export({}))
    assert study.run().status.trouble is None
    sites = {site["site_id"]: site["enrolled"] for site in study.report()["sites"]}
    assert sites == {"A": 10, "B": 10, "C": 10}
    assert not PRIVATE.search(json.dumps(study.report()))


def test_a_site_that_gets_its_name_has_not_changed(study):
    study = unmailed(study)
    study.drop(1, text=export({(3, "site"): "Westhaven"}, range(29)))
    study.run()
    study.drop(text=export({(3, "site"): "Westhaven", (29, "site"): "Westhaven"}))
    study.run()
    assert "Westhaven" in {site["site_id"] for site in study.report()["sites"]}
    assert not {"sites_changed", "subjects_transferred", "unnamed_site"} & study.codes()


def test_a_new_report_from_an_older_releases_snapshot_has_no_planted_value(tmp_path, mailbox, cli):
    with tarfile.open(RELEASED / "0.2.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    study = Study(configure(tmp_path / "portfolio", mailbox.toml()), "alpha")
    message = (
        'export.csv, column "TRT01P": counted as enrolled 29 subjects whose status does not say so: '
        '"Zorbamab" (15), "Dummy tablet" (14). To say which values count, choose them with --where.'
    )
    warning = {"severity": "warning", "code": "unknown_status", "message": message, "rows": []}
    with duckdb.connect(study.path / "study.duckdb") as store:
        store.execute(
            "UPDATE enrollments SET site_id = 'MRN 4471902' "
            "WHERE subject_id IN (SELECT subject_id FROM enrollments WHERE enrollment_id = 1)"
        )
        patch = json.dumps({"findings": [warning]})
        store.execute(
            "UPDATE snapshots SET description = json_merge_patch(description, ?) WHERE enrolled > 0", [patch]
        )
        store.execute("INSERT INTO findings VALUES (1, 99, 'warning', 'unknown_status', ?, [])", [message])
    for other in ("amended", "closed", "events", "held"):
        (study.path.parent / other).rename(tmp_path / other)
    toml = study.path / "study.toml"
    toml.write_text(re.sub(r"target = \d+", "target = 123", toml.read_text(), count=1))

    night(study.root, NOW)
    report = study.report()
    assert (report["target"], report["enrolled"]) == (123, 29)
    assert {"unknown_status", "unnamed_site"} <= study.codes()
    assert cli("tables", study.root, tmp_path / "parquet").status == 0
    for path in (*study.reports.glob("latest.*"), *(tmp_path / "parquet").iterdir()):
        assert not PRIVATE.search(text_of(path)), path
