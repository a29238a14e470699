"""Finds the encoding of a text file."""

import codecs
import re
import unicodedata

from trialpace.records.errors import InputError
from trialpace.records.wording import quoted
from trialpace.tasks.ingest.formats.source import Source

STRAY_BYTES = "trialpace.stray_bytes"
"""An error handler that reads bytes that do not fit the encoding as Windows-1252."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LATIN = ("cp1252", "mac_roman", "cp1250", "cp850", "iso8859_2")
_OTHER_ALPHABETS = ["cp1251", "koi8_r", "cp1253", "cp1255", "cp1256"]
_CJK = ["cp932", "euc_jp", "gb18030", "cp949", "big5"]
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError) or error.encoding.startswith(("utf-16", "utf-32")):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(STRAY_BYTES, _as_windows_1252)


def marked_encoding(head: bytes) -> str | None:
    """Tells the encoding from a byte order mark, or from the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def find_encoding(source: Source) -> tuple[str, bool]:
    """Gives a text file's encoding, and whether it is a guess."""
    if marked := marked_encoding(source.head()):
        return marked, False
    if source.encoding:
        try:
            b"a".decode(source.encoding, "ignore")
        except (LookupError, ValueError):
            raise InputError(
                f'The encoding {quoted(source.encoding)} is unknown. Use a name such as "utf-8" or "cp1250".'
            ) from None
        return source.encoding, False
    decoder = codecs.getincrementaldecoder("utf-8")()
    for chunk in source.chunks():
        try:
            decoder.decode(chunk)
        except UnicodeDecodeError:
            return _legacy_encoding(chunk), True
    return "utf-8", False


def _legacy_encoding(sample: bytes) -> str:
    """Picks the first Latin code page that makes words of the accented text, else asks charset-normalizer.

    A statistical guess alone is unreliable here, where the only evidence may be one "Zürich".
    """
    words = [word for word in dict.fromkeys(_WORD.findall(sample)) if not word.isascii()][:2000]
    long_words = [word for word in words if len(word) > 2] or words
    if sum("\ufffd" not in word.decode("utf-8", "replace") for word in words) * 2 > len(words):
        return "utf-8"
    scores = {page: sum(_is_word(word.decode(page, "replace")) for word in long_words) for page in _LATIN}
    best = max(scores, key=lambda page: scores[page])
    if scores[best] * 2 > len(long_words) or all(len(word) <= 2 for word in words):
        return best

    from charset_normalizer import from_bytes

    lines = [line for line in sample.splitlines() if not line.isascii()][:500]
    guess = from_bytes(b"\n".join(lines), cp_isolation=_OTHER_ALPHABETS + _CJK).best()
    return guess.encoding if guess and any(sum(b > 127 for b in word) > 2 for word in words) else best


def _is_word(text: str) -> bool:
    parts = [part for part in re.split(r"[\s\u2018\u2019\u201c\u201d\u2013\u2014]", text) if part]
    accented = sum(not character.isascii() for character in text)
    return (accented <= 2 or accented < 0.8 * len(text)) and all(
        all(unicodedata.category(character) in ("Lu", "Ll") for character in part)
        and (part.islower() or part.isupper() or part.istitle())
        for part in parts
    )
