"""Text in other encodings and styles of quoting, and the remedies for text that cannot be read."""

import pytest

from tests.ingest import writers
from tests.ingest.results import enrolled, found


def rows(*sites):
    body = ([f"P{n}", sites[n % len(sites)], f"2026-01-{n + 1:02}"] for n in range(24))
    return [["subject_id", "site_id", "enrolled_on"], *body]


def sites_of(export):
    return set(export.enrollments["site_id"])


@pytest.mark.parametrize(
    ("encoding", "sites"),
    [
        ("cp1252", ("Zürich", "Genève")),
        ("cp1250", ("Łódź", "Kraków")),
        ("cp1251", ("Москва", "Казань")),
        ("cp932", ("東京大学病院", "大阪")),
        ("utf-16-be", ("Zürich", "Łódź")),
    ],
)
def test_a_usual_encoding_is_guessed(read, encoding, sites):
    export = read(writers.delimited(rows(*sites)).encode(encoding))
    assert sites_of(export) == set(sites)
    assert ("encoding_guessed" in found(export)) == encoding.startswith("cp")


def test_the_setting_covers_any_other_encoding(read):
    content = writers.delimited(rows("臺大醫院", "高雄")).encode("big5")
    assert "--encoding NAME" in read(content).findings[0].message
    export = read(content, encoding="big5")
    assert (sites_of(export), export.findings) == ({"臺大醫院", "高雄"}, ())


def test_a_byte_order_mark_outweighs_the_setting(read):
    assert sites_of(read(writers.delimited(rows("Łódź")).encode("utf-8-sig"), encoding="cp1250")) == {"Łódź"}


def test_bytes_that_do_not_fit_lose_no_subject(read):
    content = writers.delimited(rows("Zürich")).encode() + b"P99,K\xf6ln,2026-02-01\n"
    export = read(content, encoding="utf-8")
    assert (len(enrolled(export)), sites_of(export)) == (25, {"Zürich", "K\ufffdln"})
    assert "encoding_guessed" in found(export)


def test_an_unknown_encoding_is_refused(refusal):
    assert '"klingon" is unknown' in refusal(writers.delimited(rows("A")), encoding="klingon")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_sas_transport_file_states_no_encoding(read, encoding):
    raw = "Hôpital Général".encode(encoding)
    content = writers.xpt(rows("x" * len(raw))).replace(b"x" * len(raw), raw)
    assert sites_of(read(content)) == {"Hôpital Général"}


@pytest.mark.parametrize("cell", [r'"a \"b\", c"', r'"5 ft 11\""', '"Bob" said', '"C:\\" ', '"a ""b""\nc"'])
def test_a_quote_far_down_the_file_loses_no_row(read, cell):
    lines = [f"P{n},A,2026-01-05,{cell.strip() if n == 400 else 'x'}\n" for n in range(402)]
    assert len(enrolled(read("subject,site,date,note\n" + "".join(lines)))) == 402


def test_rs_row_names_are_named_and_both_remedies_work(read, refusal):
    header, *body = rows("A", "B")
    named = [[n, *row] for n, row in enumerate(body, 1)]
    assert "row.names = FALSE" in refusal(writers.delimited([header, *named], "\t"))
    assert len(enrolled(read(writers.delimited([header, *body], "\t")))) == 24
    assert enrolled(read(writers.delimited([["row", *header], *named], "\t"))) == list(map(tuple, body))
