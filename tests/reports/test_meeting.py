"""The workbook and the slides, read back by other programs than wrote them."""

import datetime as dt
import io
import zipfile

import duckdb
import openpyxl
import pytest
from pptx import Presentation

from tests.support.portfolios import DAY, MARKER, Study, configure, export_text, night
from trialpace.api.documents import study_documents
from trialpace.records.report import Digest, StudyLine, StudyReport
from trialpace.reports.study import study_document
from trialpace.reports.workbook import workbook

TITLES = {"alpha": "=1+1 <b>&", "beta": "<r><t>bold</t></r>"}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Each study has 30 subjects, one a day, and a plan of two a day."""
    root = configure(tmp_path_factory.mktemp("portfolio"))
    for name, title in TITLES.items():
        plan = f"planned_totals = {{ {DAY - dt.timedelta(30)} = 0, {DAY + dt.timedelta(20)} = 100 }}"
        study = Study(root, name).configure(f'title = "{title}"\n{plan}')
        study.drop(text=export_text().replace(",A,", ",@SUM(A1),"))
        (study.path / "sites.csv").write_text(f"site_id,activated_on\nidle,{DAY - dt.timedelta(200)}\n")
    night(root)
    return root


def rows(sheet):
    titles, *values = sheet.values
    return [dict(zip(titles, row, strict=True)) for row in values]


def test_a_portfolios_workbook_has_typed_cells_and_no_formula(root, cli, tmp_path):
    assert cli("tables", root, tmp_path / "all.xlsx").status == 0
    book = openpyxl.load_workbook(tmp_path / "all.xlsx")
    assert book.sheetnames == ["Studies", "Months", "Sites", "Sites by month", "Actions", "What if"]
    assert {row["Study"]: row["Title"].rstrip() for row in rows(book["Studies"])} == TITLES
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
    months = [row for row in rows(book["Months"]) if row["Study"] == "alpha"]
    (today,) = (row for row in months if row["Month to"].date() == DAY)
    assert (today["Actual"], today["Original plan"], today["Current plan"], today["Forecast"]) == (
        30,
        60,
        60,
        30,
    )
    assert (months[-1]["Actual"], months[-1]["Forecast high (90%)"] or 100) == (None, 100)
    assert {row["Site"] for row in rows(book["Sites"])} == {"@SUM(A1)", "B", "C", "idle"}
    assert [row["Site"] for row in rows(book["Actions"])] == ["idle", "idle"]
    with zipfile.ZipFile(tmp_path / "all.xlsx") as parts:
        assert not any(MARKER.encode() in parts.read(name) for name in parts.namelist())


def test_the_workbook_has_the_rescue_options_and_shows_no_chance_as_certain(eventful):
    line = StudyLine(study="aurora", title="", trouble=None, message=None, report=eventful[1])
    book = openpyxl.load_workbook(io.BytesIO(workbook(Digest(title="", day=DAY, studies=(line,)))))
    assert len(rows(book["Options"])) == len(eventful[1].advice.options) > 1
    chance = list(rows(book["Studies"])[0]).index("Chance on time") + 1
    assert book["Studies"].cell(2, chance).number_format == '[<0.01]"<1%";[>0.99]">99%";0%'


def test_slides_have_a_native_chart_and_a_portfolio_has_an_overview(root, cli, tmp_path):
    assert cli("render", root, "alpha", "--report", tmp_path / "one.pptx").status == 0
    (slide,) = Presentation(tmp_path / "one.pptx").slides
    assert slide.shapes.title.text == TITLES["alpha"]
    (chart,) = (shape.chart for shape in slide.shapes if shape.has_chart)
    series = {one.name: one.values for one in chart.plots[0].series}
    assert series["Enrolled"][-1] == series["Forecast"][0] == 30
    assert series["Target 100"] == (100, 100)
    assert cli("tables", root, tmp_path / "all.pptx").status == 0
    assert len(Presentation(tmp_path / "all.pptx").slides) == 3


def test_the_slides_have_what_a_committee_decides_on_and_no_contact(eventful):
    values = eventful[1].to_dict()
    as_of, study = values["as_of"], values["commitments"][0]
    call = {"contact": "dr.who@example.org", "days": 60, "since": as_of}
    values["actions"], values["tripwire"] = [values["actions"][0] | call], None
    slipping = {"kind": "site", "needed_per_month": 9, "probability": 0.01, "is_slipping": True}
    values["commitments"] = [study, *(study | slipping | {"name": str(site)} for site in range(60))]
    gate = {"by": as_of, "measures": {"subjects": {"limits": {"go": 9}, "value": 7, "result": "amend"}}}
    values["checkpoints"] = [{"name": name, "result": "amend", "go": 0, **gate} for name in ("Old", "Pilot")]
    report = StudyReport.from_dict(values | {"title": "T"})
    assert "dr.who" in " ".join(study_document(report).actions)

    deck = study_documents(report)[".pptx"]()
    with zipfile.ZipFile(io.BytesIO(deck)) as parts:
        assert not any(b"dr.who" in parts.read(name) for name in parts.namelist())
    _, *slides = Presentation(io.BytesIO(deck)).slides
    topics = ["commitments", *["commitments, continued"] * 2, "Pilot", "options"]
    assert [one.shapes.title.text for one in slides] == [f"T: {topic}" for topic in topics]
    *commitments, checkpoint, options = (
        [[cell.text for cell in row.cells] for row in shape.table.rows][1:]
        for one in slides
        for shape in one.shapes
        if shape.has_table
    )
    assert f"has {61 - sum(map(len, commitments))} more rows" in slides[2].shapes[-1].text
    assert checkpoint == [["Subjects", "9", "7", "Missed"]]
    assert len(options) == len(report.advice.options)


def test_a_suffix_gives_its_format_or_is_refused(root, cli, tmp_path):
    forecast = ("forecast", *Study(root).path.glob("inbox/*"), "--target=100", "--model=constant", "--report")
    assert cli(*forecast, tmp_path / "one.XLSX").status == 0
    assert "xl/charts/chart1.xml" in zipfile.ZipFile(tmp_path / "one.XLSX").namelist()
    for refused in (cli(*forecast, tmp_path / "one.pdf"), cli("tables", root, tmp_path / "all.csv")):
        assert (refused.status, ".xlsx or .pptx" in refused.err) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["one.XLSX"]


def test_the_tables_have_sites_baselines_and_actions(root, cli, tmp_path):
    assert cli("tables", root, tmp_path / "all.duckdb").status == 0
    with duckdb.connect(tmp_path / "all.duckdb") as view:
        found = [
            view.execute(f"SELECT {what} FROM {table} WHERE study = 'beta'").fetchall()
            for table, what in {"sites": "sum(enrolled)", "baselines": "target", "actions": "site_id"}.items()
        ]
    assert found == [[(30,)], [(100,)], [("idle",)]]
