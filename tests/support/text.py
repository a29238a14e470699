"""Lets a test look for a phrase, wherever the lines were broken."""

from trialpace.reports import study_text


def unwrapped(text):
    return " ".join(str(text).split())


def report_text(report):
    return unwrapped(study_text(report))
