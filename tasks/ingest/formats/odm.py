"""Reads CDISC ODM XML, snapshot or transactional, as a row for each item group of each subject."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from xml.etree.ElementTree import Element
from xml.parsers import expat

from trialpace.records.errors import InputError
from trialpace.tasks.ingest.as_of import as_of_in_metadata
from trialpace.tasks.ingest.column_names import tidy
from trialpace.tasks.ingest.formats.source import MAX_NESTING, InputFile, check_rows, damaged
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
    """Applies a file's transactions in order, and keeps the values of the wanted items alone.

    Only one subject's elements are held at a time.
    """

    def __init__(self, source: InputFile, wanted: Collection[str]) -> None:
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
        self._open: list[Element] = []
        self._study = ""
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
            if not self._open and b"<html" in source.head().lower():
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
        if root.lower() in ("html", "table", "workbook"):
            return NotATable(
                f"{self.name} is a web page or an XML spreadsheet. If it shows the data, open it in a "
                "spreadsheet and save it as xlsx or CSV. If it shows a login or an error, download it again."
            )
        return NotATable(f"{self.name} is XML, but not CDISC ODM. Export the data as ODM or as CSV.")

    def _start(self, qualified: str, given: dict[str, str]) -> None:
        tag = qualified.rpartition(":")[2]
        element = Element(tag, given, line=str(self._parser.CurrentLineNumber))
        if not self._open:
            if tag != "ODM":
                raise self._not_odm(tag)
            self.root = given
            self.open_clinica = any("openclinica" in value.lower() for value in given.values())
        elif len(self._open) == MAX_NESTING:
            raise InputError(f"{self.name} is nested more than {MAX_NESTING} deep. Export it as ODM again.")
        elif tag in ("Study", "ClinicalData"):
            self._study = given.get("StudyOID") or given.get("OID", "")
        elif tag == "Include":
            self.parents[self._study] = given.get("StudyOID", "")
        elif tag == "ItemDef":
            self.labels[tidy(given.get("OID", ""))] = tidy(given.get("Name", ""))
        elif tag == "Location":
            self.locations[given.get("OID", "")] = given.get("Name", "")
        elif any(parent.tag == "SubjectData" for parent in self._open):
            self._open[-1].append(element)
        self._open.append(element)

    def _characters(self, text: str) -> None:
        self._open[-1].text = self._open[-1].text or text.strip()

    def _end(self, _: str) -> None:
        element = self._open.pop()
        if element.tag == "SubjectData":
            self._apply_to_subject(element)
        elif element.tag == COUNTRY:
            self.countries[self._study] = element.text or ""

    def _family(self) -> str:
        """Names the study being read. In OpenClinica each site is a study that includes its parent."""
        if not self.open_clinica:
            return self._study
        return self.parents.get(self._study, self._study) if len(set(self.parents.values())) > 1 else ""

    def _apply_to_subject(self, element: Element) -> None:
        key, kind = (self._family(), element.get("SubjectKey", "")), element.get("TransactionType")
        new = _Subject(int(element.attrib["line"]), self._study)
        if kind == "Remove":
            self.subjects.pop(key, None)
            if self.root.get("PriorFileOID"):  # The earlier file may have the subject.
                self.subjects[key] = replace(new, attributes={"Status": "removed"})
            return
        subject = self.subjects.setdefault(key, new)
        self._rows += subject is new
        if kind == "Insert":
            subject.attributes.pop("Status", None)
        given = {name.rpartition(":")[2].lower(): value for name, value in element.items()}
        subject.attributes |= {
            name: given[name.lower()] for name in _SUBJECT_ATTRIBUTES if name.lower() in given
        }
        self._apply(subject, element, ())
        check_rows(self.name, self._rows)

    def _apply(self, subject: _Subject, parent: Element, place: Place) -> None:
        for element in parent:
            tag, removed = element.tag, element.get("TransactionType") == "Remove"
            if tag == "SiteRef":
                subject.site = element.get("LocationOID", "")
            elif (level := tag.removesuffix("Data")) in _LEVELS:
                own = (*place, level, element.get(f"{level}OID", ""), element.get(f"{level}RepeatKey", "1"))
                if removed:
                    subject.items = {at: row for at, row in subject.items.items() if at[: len(own)] != own}
                    continue
                if level == "StudyEvent":
                    self._set(
                        subject, own, element, f"{own[1]}.StartDate", element.get("OpenClinica:StartDate")
                    )
                self._apply(subject, element, own)
            elif tag.startswith("ItemData") and (item := tidy(element.get("ItemOID", ""))):
                # ODM 2.0 keeps the value in an element, and a typed item in its own text.
                value = element.get(
                    "Value", element.findtext("Value") if tag == "ItemData" else element.text or ""
                )
                self._set(
                    subject, place, element, item, "" if removed or element.get("IsNull") == "Yes" else value
                )
            else:
                self._apply(subject, element, place)

    def _set(self, subject: _Subject, place: Place, element: Element, item: str, value: str | None) -> None:
        if value is None:
            return
        first = self.first_values.setdefault(item, [])
        if value and len(first) < _PEEK_VALUES:
            first.append(value[:100])
        if item in self.wanted:
            # Its first row was counted with the subject.
            self._rows += bool(subject.items) and place not in subject.items
            subject.items.setdefault(place, (int(element.attrib["line"]), {}))[1][item] = value

    def subjects_of(self, study: str) -> list[tuple[_Subject, dict[str, str]]]:
        return [(one, self._about(key, one)) for (its, key), one in self.subjects.items() if its == study]

    def _about(self, key: str, subject: _Subject) -> dict[str, str]:
        """Gives what holds for all of a subject's rows. In OpenClinica each site is a study of its own."""
        site = (
            self.locations.get(subject.site) or subject.site or (subject.study if self.open_clinica else "")
        )
        country = self.countries.get(subject.study, "") if self.open_clinica else ""
        return {SUBJECT: key, SITE: site, COUNTRY: country.strip(), **subject.attributes}


def read_tables(source: InputFile) -> list[Table]:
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


def _table(source: InputFile, outline: _Transactions, study: str, name: str) -> Table:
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
                levels = {f"{level}OID": oid for level, oid in zip(place[::3], place[1::3], strict=True)}
                row = about | levels | items
                lines.append(line)
                for column, values in text.items():
                    values.append(row.get(column, ""))
        return Cells(text_frame(text, lines))

    as_of = as_of_in_metadata(root.get("AsOfDateTime") or root.get("CreationDateTime"))
    table = Table(name, tuple(first), load, lambda: first, labels, as_of=as_of, format="odm", study=study)
    return replace(table, continues=bool(root.get("PriorFileOID")))
