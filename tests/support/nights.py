"""Ways to spare a test work that it does not look at."""

import datetime as dt
import re
import shutil
from tempfile import TemporaryDirectory
from unittest.mock import patch

from tests.support.portfolios import Study, night
from trialpace.flows.study import take_in_exports
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.forecast import fitting
from trialpace.tasks.nightly.study import opened

_first_nights = {}


def with_few_draws():
    """Takes the 500 draws of the largest studies, for tests that simulation error does not bear on."""
    return patch.object(fitting, "MOST_DRAWS", 500)


def first_night(study, mailbox=None, now=None):
    """Runs a new portfolio, or copies the files and letters of one with the very same files that has run.

    It is for a night on which the mail server takes all, and nothing is patched.
    """
    files = frozenset(
        (path.relative_to(study.root), re.sub(rb"\nport = \d+", b"", path.read_bytes()))
        for path in study.root.rglob("*.*")
    )
    if (key := (files, now, fitting.MOST_DRAWS)) in _first_nights:
        letters, kept = _first_nights[key]
        shutil.copytree(kept.name, study.root, dirs_exist_ok=True)
        if letters:
            mailbox.letters += letters
        return
    night(study.root, now)
    kept = TemporaryDirectory()
    shutil.copytree(study.root, kept.name, ignore=shutil.ignore_patterns("*.toml"), dirs_exist_ok=True)
    _first_nights[key] = list(mailbox.letters) if mailbox else [], kept


class Unmailed(Study):
    def configure(self, more="", **keys):
        return super().configure(more, recipients=(), **keys)


def unmailed(study):
    """Gives the study without recipients. Drawing and sending a report's mail takes a third of its night."""
    return Unmailed(study.root, study.id).configure()


def take_in(study):
    """Stores the inbox's new exports, and reports on none."""
    with opened(open_portfolio(study.root).study(study.id), dt.datetime.now(dt.UTC)) as run:
        take_in_exports(run)
