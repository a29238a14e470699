"""Keeps subjects' ids, names and birth dates out of all that is printed.

Sites, countries and cohorts are printed in every report, so a column or a row that puts anything else there
is refused, whatever the settings say. A message quotes a cell only if it cannot be about one person.
"""

import datetime as dt
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import pandas as pd

from trialpace.records.base import EARLIEST_DAY
from trialpace.records.errors import InputError
from trialpace.records.finding import Finding, finding
from trialpace.records.names import country_code, key
from trialpace.records.wording import plural
from trialpace.tasks.ingest.column_names import identifies, may_identify, role_of, sounds_like_a_site
from trialpace.tasks.ingest.date_text import is_date, read_date
from trialpace.tasks.ingest.table import series_of, shape

_ENOUGH_ROWS = 10
_PLACE_WORD = re.compile(
    r"(?i)site|cent|zentrum|hosp|[hô]pital|spital|clini|klini|univ|instit|medic|health|care|research|trust"
    r"|group|practice|surgery|infirm|college|general|memorial|royal|\b(?:st|saint|san|unit|ward|city|north"
    r"|south|east|west)\b"
)
_PLACE_COLUMN = re.compile(
    r"site|centr|clinic|instit|accessgroup|ctr|protocol|city|town|unit|ward|school|village"
)
_INVESTIGATOR_COLUMN = re.compile(r"^inv|investigator|^pi(?:name)?$|physician|doctor")
_BIRTH_GAP = pd.Timedelta(days=11 * 365)
"""More than the ten years of a slip in the decade, which validation deals with."""


def shared_values(cells: "pd.Series[str]", subjects: "pd.Series[str]") -> list[str]:
    """Lists the values that several subjects have. Those are codes, and no one's id, name or remark."""
    owners = subjects.mask(subjects == "").groupby(cells.to_numpy(), sort=False)
    several = owners.nunique() + (owners.size() - owners.count()) > 1
    return [str(value) for value in several.index[several & ~several.index.isin(subjects)]]


def is_like_a_name(text: str) -> bool:
    """Tells whether a text has the form of "Jane Doe" or "DOE, J.", and no word that makes it a place."""
    return (
        bool(re.fullmatch(r"[^\W\d_][^\d\s_]*(?: [^\W\d_][^\d\s_]*){1,2}", text))
        and (text.istitle() or text.isupper())
        and not _PLACE_WORD.search(text)
    )


def _is_contact_or_birth(text: str) -> bool:
    # Sites are also numbered as 01-01-02 or 20010101.
    marks = r"19\d{6}|\d\d?/\d\d?/\d\d|\d\d\.\d\d\.[3-9]\d|\d\d?\W?[^\W\d]{3}\W?\d\d"
    dated = re.fullmatch(marks, text) or (re.search(r"(?:19|20)\d\d", text) and not text.isdigit())
    whole_date = dated and is_date(text)
    return bool(re.search(r"\w@\w+\.\w", text) or (whole_date and read_date(text).kind != "month"))


def possible_births(days: "pd.Series[pd.Timestamp]") -> "pd.Series[bool]":
    """Marks the few dates that lie many years before all the rest. 1 January is a system's placeholder."""
    known = days.dropna().sort_values()
    soon = pd.Timestamp(dt.date.today() + dt.timedelta(days=366))
    starts = known[(known.diff() > _BIRTH_GAP) & (known <= soon)]
    starts = starts[[2 * (known < start).sum() <= len(known) for start in starts]]
    if len(known) < _ENOUGH_ROWS:  # A handful of dates have no "rest", so only the last century is suspect.
        days = days.where(days.dt.year < 2000)
    return (days < starts.max()) & (days.dt.year >= 1900) & (days.dt.day_of_year > 1)


def without_birth_dates(place: str, enrolled: pd.DataFrame) -> tuple[pd.DataFrame, list[Finding]]:
    """Replaces a possible birth date with the middle date of its site, so that it is never stored.

    All other early dates are stored as written, and `validate.early_dates` decides on which day they count.
    """
    days = enrolled["enrolled_on"]
    if not days.max() - days.min() > _BIRTH_GAP:
        return enrolled, []
    if _spread_like_births(days):
        raise personal_column(place, "date")
    births = possible_births(days)
    if not births.any():
        return enrolled, []
    days = days.mask(births)
    middle = days.groupby(enrolled["site_id"], dropna=False).transform("median").fillna(days.median())
    impossible = enrolled.loc[births, "enrolled_on"].min().date() < EARLIEST_DAY
    message = (
        f"{place}, row {enrolled.loc[births, 'row'].iloc[0]}: {plural(int(births.sum()), 'enrollment')} "
        "dated "
        + (f"before {EARLIEST_DAY.year}" if impossible else "over ten years before the rest")
        + ", as when a birth date or a wrong year is entered. "
        + ("" if impossible else "Each counts on the middle date of its site's enrollments. ")
        + "Correct the date at its source."
    )
    code = "impossible_date" if impossible else "stray_date"
    found = finding("error" if impossible else "warning", code, message, enrolled.loc[births, "row"])
    return enrolled.assign(enrolled_on=days.fillna(middle.dt.floor("D")).astype("datetime64[s]")), [found]


def _spread_like_births(days: "pd.Series[pd.Timestamp]") -> bool:
    """Tells whether dates spread over more decades of the last century than any study recruited in."""
    years = days.dropna().dt.year
    return bool(
        len(years) >= _ENOUGH_ROWS
        and years.median() < 2000
        and years.quantile(0.8) - years.quantile(0.2) > 15
    )


class Label(NamedTuple):
    """The site, country or cohort of one subject, and the first row that has it."""

    text: str
    subject: str | None
    row: int


def labels_of(cells: "pd.Series[str]", subjects: "pd.Series[str]") -> list[Label]:
    """Lists the cells that are not missing, each once for a subject. Both series are indexed by row."""
    labels, seen = [], defaultdict[str, set[str]](set)
    for text, subject, row in zip(cells.tolist(), subjects.tolist(), cells.index.tolist(), strict=True):
        if isinstance(text, str) and not isinstance(subject, str):
            labels.append(Label(text, None, row))
        elif isinstance(text, str) and subject not in seen[text]:
            labels.append(Label(text, subject, row))
            seen[text].add(subject)
    return labels


def refuse_personal_column(place: str, column: str, role: str, labels: Sequence[Label]) -> None:
    """Refuses a column of sites, countries or cohorts that holds something of each subject instead.

    In a young study each site may have one subject, so many different values prove nothing in a column that
    is named for sites. There, the values must also look like ids, names, dates or addresses.
    """
    values = {label.text for label in labels}
    people = len({label.subject or position for position, label in enumerate(labels)})
    if values and identifies(column):
        raise personal_column(place, role)
    if not values or 2 * len(values) <= people:
        return
    of_places = role_of(column) in ("site", "country") or sounds_like_a_site(column)
    of_places = of_places or bool(_PLACE_COLUMN.search(key(column)))
    of_doctors = bool(_INVESTIGATOR_COLUMN.search(key(column)))
    # "Hospital number" is the site in some exports, and the patient's record number in others.
    trusted = (of_places or of_doctors) and not re.fullmatch(r"hospitaln(?:o|umber)", key(column))
    one_each = len(values) >= 0.9 * people
    personal = sum(
        (is_like_a_name(value) and not of_doctors) or bool(re.search(r"\d{7}", value)) for value in values
    )
    copies = sum(
        own == text or (len(own) > 3 and own in text)
        for text, own, _ in labels
        if own and (len(own) > 3 or people >= _ENOUGH_ROWS)
    )
    if (
        may_identify(column)
        or (people > 2 and copies >= 0.9 * people)
        or (len(labels) >= _ENOUGH_ROWS and len(values) > 2 * people)
        or (people >= _ENOUGH_ROWS and one_each and not trusted)
        or (personal >= 0.8 * len(values) and (people >= 20 and one_each if trusted else people >= 4))
        or (people > 2 and 2 * sum(map(_is_contact_or_birth, values)) > len(values))
    ):
        raise personal_column(place, role)


def personal_column(place: str, role: str) -> InputError:
    return InputError(
        f"{place} seems to hold the subjects' ids or personal details, which as the {role} would be printed "
        "in reports. Check that the header names the columns in their order, and name another column with "
        f"--{role.replace('_', '-')}, or with {role} under [export] in study.toml."
    )


def refuse_ids_among(place: str, labels: Sequence[Label], subjects: "pd.Series[str]") -> None:
    """Refuses single rows that have an id, a date or an address for a label."""
    counts = Counter(label.text for label in labels)
    rare = [label for label in labels if counts[label.text] <= 3]
    if not rare:
        return
    lone = [label for label in rare if counts[label.text] == 1]
    ids = set(subjects.dropna().tolist())
    misplaced = (
        _like_ids(counts, ids) | _swapped(lone, set(counts), ids) | _ids_unlike_labels(rare, counts, ids)
    )
    if 2 * len(personal := set(filter(_is_contact_or_birth, counts))) <= len(counts):
        misplaced |= personal
    # Where all others are codes, such as 101 or DEU, "Jane Doe" is neither a site nor a country.
    names = {text for text, _, _ in lone if is_like_a_name(text) and country_code(text) == text}
    codes = {text for text in counts if re.fullmatch(r"\S*[0-9]\S*|[A-Z]{2,3}", text)}
    if sum(counts[text] for text in codes) >= _ENOUGH_ROWS and codes | names == set(counts):
        misplaced |= names
    for label in rare:
        if label.text in misplaced:
            raise misplaced_cell(place, label.row)


def misplaced_cell(place: str, row: int) -> InputError:
    return InputError(
        f"{place}, row {row} seems to hold a subject's id or a personal detail, so the row's cells may be in "
        "the wrong columns. Mend that row or, if it is truly a site, list it in site_aliases under [export] "
        "in study.toml."
    )


def _ids_unlike_labels(rare: Sequence[Label], counts: Counter[str], ids: Collection[str]) -> set[str]:
    """Finds the rare labels that are a subject's very id, and are formed unlike the other labels.

    Where sites and subjects are both numbered from 1, site 10 may join sites 1 to 9 and is no id.
    """
    folded = {one.casefold() for one in ids}
    shortest = min(map(len, ids), default=0)
    suspects: dict[str, bool] = {}
    for label, subject, _ in rare:
        own = (subject or "").casefold() in (
            label.casefold(),
            *re.findall(r"[^\s,;|()]{4,}", label.casefold()),
        )
        if (own or label.casefold() in folded) and (counts[label] == 1 or len(label) > 3):
            suspects[label] = suspects.get(label, False) or own
    usual = counts.keys() - suspects
    if not suspects or 2 * sum(counts[label] for label in usual) <= counts.total():
        return set()
    forms, shapes = {_form(label) for label in usual}, set(map(shape, usual))
    return {
        label
        for label, own in suspects.items()
        if _form(label) not in forms
        or (
            shape(label) not in shapes
            and re.search(r"\d{3}", label)
            and (own or shortest > max(len(one) for one in usual if _form(one) == _form(label)))
        )
    }


def _form(text: str) -> str:
    return re.sub(r"\d+", "9", text)


def _like_ids(counts: Counter[str], ids: Collection[str]) -> set[str]:
    """Finds the lone labels that are or hold an id of the subjects' series, unless most are formed so."""
    masked = set(re.sub(r"\d", "9", "\n".join(ids)).split("\n"))
    series = {series_of(one) for one in masked if "9" in one and not one.isdigit()}
    alike = {
        label
        for label in counts
        if (len(label) > 2 and series_of(label) in series)
        or any(len(word) > 4 and series_of(word) in series for word in re.split(r"[\s,;|]+", label))
    }
    if not alike or 2 * sum(counts[label] for label in alike) > counts.total():
        return set()
    usual = {_form(label) for label, count in counts.items() if count > 1}
    return {label for label in alike if _form(label) not in usual}


def _swapped(lone: Sequence[Label], known: set[str], ids: set[str]) -> set[str]:
    """Finds labels that are shaped as only ids are, beside a subject that is another row's label."""
    pairs = {label: own for label, own, _ in lone if own is not None and own in known and label not in ids}
    if not pairs:
        return set()
    of_ids, of_labels = set(map(shape, ids - known)), set(map(shape, known - set(pairs)))
    return {
        label
        for label, own in pairs.items()
        if shape(label) in of_ids - of_labels and shape(own) not in of_ids
    }
