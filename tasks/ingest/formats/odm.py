"""Reads CDISC ODM XML, snapshot or transactional, as a row for each item group of each subject."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from xml.parsers import expat

from trialpace.records.errors import InputError
from trialpace.tasks.ingest.as_of import as_of_in_metadata
from trialpace.tasks.ingest.column_names import tidy
from trialpace.tasks.ingest.formats.source import MAX_NESTING, Source, check_rows, damaged
from trialpace.tasks.ingest.table import Cells, NotATable, Table, text_frame

SUBJECT, SITE, COUNTRY = "SubjectKey", "Location", "FacilityCountry"
_LEVELS = ("StudyEvent", "Form", "ItemGroup")
_SUBJECT_ATTRIBUTES = ("StudySubjectID", "SubjectName", "EnrollmentDate", "Status")
_PEEK_VALUES = 8

Place = tuple[str, ...]
"""The OID and repeat key of an event, then of a form, then of an item group, as far down as it goes."""


@dataclass
class _Subject:
    line: int
    study: str
    attributes: dict[str, str] = field(default_factory=dict)
    site: str = ""
    items: dict[Place, tuple[int, dict[str, str]]] = field(default_factory=dict)


class _Transactions:
    """Applies a file's transactions in order, and keeps the values of the wanted items alone."""

    def __init__(self, source: Source, wanted: Collection[str]) -> None:
        self.name, self.wanted = source.name, wanted
        self.root: dict[str, str] = {}
        self.open_clinica = False
        self.subjects: dict[tuple[str, str], _Subject] = {}
        """By the study's OID and the SubjectKey."""
        self.parents: dict[str, str] = {}
        self.first_values: dict[str, list[str]] = {}
        self.labels: dict[str, str] = {}
        self.locations: dict[str, str] = {}
        self.countries: dict[str, str] = {}
        self._path: list[str] = []
        self._study = ""
        self._subject: _Subject | None = None
        self._place: Place = ()
        self._removed_at: int | None = None
        self._item = ""
        self._text_of: str | None = None
        self._text: list[str] = []
        self._rows = 0
        self._parser = parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._characters
        parser.EntityDeclHandler = self._refuse_entity
        try:
            # Expat knows no encoding of several bytes, such as Shift JIS, but Unicode's own.
            with source.text() as text:
                parser.Parse(text.read(4096).lstrip("\ufeff \t\n").encode(), False)
                while more := text.read(1 << 20):
                    parser.Parse(more.encode(), False)
            parser.Parse(b"", True)
        except InputError:
            raise
        except (expat.ExpatError, ValueError):
            if not self._path and b"<html" in source.head().lower():
                raise self._not_odm("html") from None
            raise damaged(
                self.name, f"its XML breaks off or is malformed at line {parser.ErrorLineNumber}"
            ) from None

    def _refuse_entity(self, *_: object) -> None:
        if self.name.lower().endswith(".xsd"):
            raise self._not_odm("schema")
        raise InputError(
            f"{self.name} declares XML entities, which are unsafe to expand. Export it without a DTD."
        )

    def _not_odm(self, root: str) -> NotATable:
        what = {"html": "a web page", "table": "a web page", "workbook": "an XML spreadsheet"}.get(
            root.lower()
        )
        if what:
            return NotATable(
                f"{self.name} is {what}. If it shows the data, open it in a spreadsheet and save it as xlsx "
                "or CSV. If it shows a login or an error, download the export again."
            )
        return NotATable(f"{self.name} is XML, but not CDISC ODM. Export the data as ODM or as CSV.")

    def _start(self, qualified: str, given: dict[str, str]) -> None:
        tag = qualified.rpartition(":")[2]
        self._path.append(tag)
        if len(self._path) > MAX_NESTING:
            raise InputError(f"{self.name} is nested more than {MAX_NESTING} deep. Export it as ODM again.")
        if len(self._path) == 1:
            if tag != "ODM":
                raise self._not_odm(tag)
            self.root = given
            self.open_clinica = any("openclinica" in value.lower() for value in given.values())
        elif self._removed_at is not None:
            return
        elif tag == "SubjectData":
            self._start_subject(given)
        elif self._subject:
            self._start_in_subject(self._subject, tag, given)
        elif tag in ("Study", "ClinicalData"):
            self._study = given.get("StudyOID") or given.get("OID", "")
        elif tag == "Include":
            self.parents[self._study] = given.get("StudyOID", "")
        elif tag == "ItemDef":
            self.labels[tidy(given.get("OID", ""))] = tidy(given.get("Name", ""))
        elif tag == "Location":
            self.locations[given.get("OID", "")] = given.get("Name", "")
        elif tag == COUNTRY:
            self._text_of = COUNTRY

    def _family(self) -> str:
        """Names the study being read. In OpenClinica each site is a study that includes its parent."""
        if not self.open_clinica:
            return self._study
        return self.parents.get(self._study, self._study) if len(set(self.parents.values())) > 1 else ""

    def _start_subject(self, given: Mapping[str, str]) -> None:
        key = (self._family(), given.get("SubjectKey", ""))
        if given.get("TransactionType") == "Remove":
            self.subjects.pop(key, None)
            if self.root.get("PriorFileOID"):  # The earlier file may have the subject.
                self.subjects[key] = _Subject(
                    self._parser.CurrentLineNumber, self._study, {"Status": "removed"}
                )
            self._removed_at = len(self._path)
            return
        if key not in self.subjects:
            self.subjects[key] = _Subject(self._parser.CurrentLineNumber, self._study)
            self._count_row()
        self._subject = self.subjects[key]
        if given.get("TransactionType") == "Insert":
            self._subject.attributes.pop("Status", None)
        extensions = {name.rpartition(":")[2].lower(): value for name, value in given.items()}
        for name in _SUBJECT_ATTRIBUTES:
            if name.lower() in extensions:
                self._subject.attributes[name] = extensions[name.lower()]

    def _start_in_subject(self, subject: _Subject, tag: str, given: Mapping[str, str]) -> None:
        removed = given.get("TransactionType") == "Remove"
        if tag == "SiteRef":
            subject.site = given.get("LocationOID", "")
        elif (level := tag.removesuffix("Data")) in _LEVELS:
            self._place += (level, given.get(f"{level}OID", ""), given.get(f"{level}RepeatKey", "1"))
            if removed:
                for place in [place for place in subject.items if place[: len(self._place)] == self._place]:
                    del subject.items[place]
                self._removed_at = len(self._path)
            elif level == "StudyEvent" and "OpenClinica:StartDate" in given:
                self._set(subject, f"{self._place[1]}.StartDate", given["OpenClinica:StartDate"])
        elif tag.startswith("ItemData") and (item := tidy(given.get("ItemOID", ""))):
            if removed or given.get("IsNull") == "Yes":
                self._set(subject, item, "")
            elif "Value" in given:
                self._set(subject, item, given["Value"])
            elif tag != "ItemData":
                self._text_of = item
            self._item = "" if removed else item
        elif tag == "Value" and self._path[-2] == "ItemData":  # As ODM 2.0 has it.
            self._text_of = self._item

    def _set(self, subject: _Subject, item: str, value: str) -> None:
        first = self.first_values.setdefault(item, [])
        if value and len(first) < _PEEK_VALUES:
            first.append(value[:100])
        if item in self.wanted:
            if self._place not in subject.items:
                if subject.items:  # Its first row was counted with the subject.
                    self._count_row()
                subject.items[self._place] = (self._parser.CurrentLineNumber, {})
            subject.items[self._place][1][item] = value

    def _count_row(self) -> None:
        self._rows += 1
        check_rows(self.name, self._rows)

    def _characters(self, text: str) -> None:
        if self._text_of and len(self._text) < 100:
            self._text.append(text)

    def _end(self, _: str) -> None:
        depth = len(self._path)
        tag = self._path.pop()
        if self._removed_at is not None and depth > self._removed_at:
            return
        self._removed_at = None
        if self._text_of and self._subject:
            self._set(self._subject, self._text_of, "".join(self._text))
        elif self._text_of:
            self.countries[self._study] = "".join(self._text)
        self._text_of, self._text = None, []
        if tag == "SubjectData":
            self._subject, self._place = None, ()
        elif tag.removesuffix("Data") in _LEVELS:
            self._place = self._place[:-3]

    def subjects_of(self, study: str) -> list[tuple[_Subject, dict[str, str]]]:
        return [(one, self._about(key, one)) for (its, key), one in self.subjects.items() if its == study]

    def _about(self, key: str, subject: _Subject) -> dict[str, str]:
        """Gives what holds for all of a subject's rows. In OpenClinica each site is a study of its own."""
        site = (
            self.locations.get(subject.site) or subject.site or (subject.study if self.open_clinica else "")
        )
        country = self.countries.get(subject.study, "") if self.open_clinica else ""
        return {SUBJECT: key, SITE: site, COUNTRY: country.strip(), **subject.attributes}


def read_tables(source: Source) -> list[Table]:
    """Gives a table for each study in the file."""
    outline = _Transactions(source, ())
    if not outline.subjects and not outline.labels:
        raise NotATable(
            f"{source.name} is ODM with no subjects and no items. Export it with its clinical data."
        )
    studies = list(dict.fromkeys(study for study, _ in outline.subjects)) or [""]
    names = [f"{source.name}/{tidy(study).replace('/', '-')}" for study in studies]
    return [
        _table(source, outline, study, name if len(studies) > 1 else source.name)
        for study, name in zip(studies, names, strict=True)
    ]


def _table(source: Source, outline: _Transactions, study: str, name: str) -> Table:
    first: dict[str, list[str]] = {item: [] for item in outline.labels if item} | outline.first_values
    own: dict[str, list[str]] = {SUBJECT: [], **{f"{level}OID": [] for level in _LEVELS}}
    for _, about in outline.subjects_of(study):
        for column, value in about.items():
            if value and len(own.setdefault(column, [])) < _PEEK_VALUES:
                own[column].append(value)
    first = own | first
    root, labels = outline.root, outline.labels

    def load(columns: Sequence[str]) -> Cells:
        reread = _Transactions(source, frozenset(columns))
        lines: list[int] = []
        text: dict[str, list[str]] = {column: [] for column in columns}
        for subject, about in reread.subjects_of(study):
            for place, (line, items) in (subject.items or {(): (subject.line, {})}).items():
                row = (
                    about
                    | {f"{level}OID": oid for level, oid in zip(place[::3], place[1::3], strict=True)}
                    | items
                )
                lines.append(line)
                for column, values in text.items():
                    values.append(row.get(column, ""))
        return Cells(text_frame(text, lines))

    as_of = as_of_in_metadata(root.get("AsOfDateTime") or root.get("CreationDateTime"))
    table = Table(name, tuple(first), load, lambda: first, labels, as_of=as_of, format="odm", study=study)
    return replace(table, continues=bool(root.get("PriorFileOID")))
