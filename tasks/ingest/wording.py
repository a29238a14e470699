"""The pieces that messages about an export share."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from trialpace.records.errors import InputError
from trialpace.records.finding import Finding, Severity


def quoted(text: str) -> str:
    """Text from a file, short and free of control characters."""
    printable = "".join(character if character.isprintable() else " " for character in text[:80])
    return f'"{printable}{"..." if len(text) > 80 else ""}"'


def listed(items: Sequence[str], limit: int = 8) -> str:
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def did_you_mean(asked: str, names: Iterable[str]) -> str:
    by_lower_case = {name.casefold(): name for name in names}
    close = get_close_matches(asked.casefold(), by_lower_case, n=1)
    return f" Did you mean {quoted(by_lower_case[close[0]])}?" if close else ""


def setting(name: str, value: str) -> str:
    """Both ways to give a setting, to follow a word such as "with"."""
    return f'--{name.replace("_", "-")} {value}, or {name} = "{value}" under [export] in study.toml'


def cut_off(name: str, evidence: str) -> InputError:
    return InputError(f"{name} is cut off or damaged: {evidence}. Export or copy it again.")


def finding(severity: Severity, code: str, message: str, rows: Iterable[int] = ()) -> Finding:
    return Finding(severity=severity, code=code, message=message, rows=tuple(sorted(set(map(int, rows)))))


def password_protected(name: str) -> InputError:
    return InputError(f"{name} is protected by a password. Save a copy without one.")
