"""Whatever the order of drops, renames, removals, restarts and mail faults, the night keeps its promises.

The test keeps its own account of the exports, in which one subject is enrolled every day.
"""

import datetime as dt
import re
import shutil
import tempfile
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path
from pkgutil import resolve_name
from unittest.mock import patch

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from tests.support.mailbox import mail_server
from tests.support.nights import first_night
from tests.support.portfolios import LEAD, MARKER, UNMAPPED_MARKER, Study, configure, day, night
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.nightly.decisions import withdraw_export

pytestmark = pytest.mark.usefixtures("few_draws")

FIRST = day(400)
STAGES = ("study.ingest", "study.validate", "study.commit_report", "study.publish", "night.publish_overview")
MAIL_FAULTS = (None, "put off", "sender refused", "hang up before", "hang up after")


class Killed(BaseException):
    """Passes every handler of the night, as a kill would."""


def date(number):
    return FIRST + dt.timedelta(number)


def rows(first, last):
    """Subject n is enrolled on day n, so the export of day n has n subjects."""
    lines = [f"{MARKER}-{n},{'ABC'[n % 3]},{date(n)},{UNMAPPED_MARKER}\n" for n in range(first, last + 1)]
    return "subject_id,site_id,enrolled_on,initials\n" + "".join(lines)


class Nights(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack = ExitStack()
        self.mailbox = self.stack.enter_context(mail_server())
        root = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.study = Study(configure(root, self.mailbox.toml())).configure("stale_days = 99", target=500)
        self.today, self.names = 30, 0
        self.files = {}  # By name, the day that it covers and whether it is good.
        self.read, self.maybe_read, self.withdrawn = set(), set(), set()
        self.answers_lost = 0

    @property
    def now(self):
        return dt.datetime.combine(date(self.today), dt.time(12), dt.UTC)

    def name(self, number):
        self.names += 1
        return f"export{'x' * self.names}_{date(number)}.csv"

    def write(self, number, text, is_good):
        self.files[self.study.drop(name=self.name(number), text=text).name] = number, is_good

    def good_in_inbox(self):
        return {number for number, is_good in self.files.values() if is_good} - self.withdrawn

    def mailed(self):
        """The as-of date of each report that arrived, with its letter."""
        return [(name[-15:-5], one) for one in self.mailbox.letters for name in one.attachments]

    @initialize()
    def start(self):
        self.write(self.today, rows(1, self.today), True)
        first_night(self.study, self.mailbox, self.now)
        self.run_night()

    @rule(kind=st.sampled_from(["good", "good", "filtered", "garbage"]), days=st.integers(1, 3))
    def drop(self, kind, days):
        self.today += days
        texts = {"good": rows(1, self.today), "filtered": rows(20, self.today), "garbage": "not,an\nexport,"}
        self.write(self.today, texts[kind] + "\n" * (kind == "garbage") * self.today, kind == "good")

    @rule(number=st.integers(20, 30))
    def drop_late_or_again(self, number):
        self.write(number, rows(1, number), True)

    @precondition(lambda self: self.files)
    @rule(at=st.integers(1, 3), is_removed=st.booleans())
    def rename_or_remove_an_export(self, at, is_removed):
        path = self.study.path / "inbox" / list(self.files)[-min(at, len(self.files))]
        number, is_good = self.files.pop(path.name)
        if is_removed:
            path.unlink()
        else:
            self.files[path.rename(path.with_name(self.name(number))).name] = number, is_good

    @rule(what=st.sampled_from(["study", "outbox", "reports", "status"]))
    def rename_the_study_or_remove_what_is_made(self, what):
        root = self.study.root
        if what == "study":
            old, self.study = self.study, Study(root, f"{self.study.id}x")
            old.path.rename(self.study.path)
        else:
            shutil.rmtree(self.study.path / ".trialpace" if what == "status" else root / what, True)

    @rule(fault=st.sampled_from(MAIL_FAULTS))
    def set_the_mail_server(self, fault):
        self.mailbox.replies = {LEAD: "450 4.2.0 Greylisted"} if fault == "put off" else {}
        self.mailbox.answer = lambda: "554 5.2.252 SendAsDenied" if fault == "sender refused" else None
        self.mailbox.hang_ups = [fault.split()[-1]] * 3 if fault and fault.startswith("hang") else []
        self.answers_lost += 3 * (fault == "hang up after")

    @precondition(lambda self: len(self.read) > 1 and max(self.read) > 30 and not self.maybe_read)
    @rule()
    def withdraw_the_newest(self):
        withdraw_export(open_portfolio(self.study.root).study(self.study.id), None, "dm", "Wrong", self.now)
        self.withdrawn.add(newest := max(self.read))
        self.read.remove(newest)

    @rule(stage=st.sampled_from(STAGES))
    def kill_a_night(self, stage):
        real = resolve_name(f"trialpace.flows.{stage}")

        def killed_after(*arguments):
            real(*arguments)
            raise Killed

        with patch(f"trialpace.flows.{stage}", killed_after), suppress(Killed):
            night(self.study.root, self.now)
        self.maybe_read |= self.good_in_inbox() - self.read

    @rule()
    def run_night(self):
        self.checked_night()

    def checked_night(self):
        """The latest report is of the newest good export, and a newer bad one is never passed in silence."""
        outcome = night(self.study.root, self.now)
        self.read |= self.good_in_inbox()
        report, status = self.study.report(), outcome.studies[0].status
        newest = report["enrolled"]
        assert report["as_of"] == str(date(newest))
        assert newest in self.read | self.maybe_read
        assert newest >= max(self.read)
        self.read.add(newest)
        self.maybe_read -= self.read
        is_held_up = any(number > newest and not is_good for number, is_good in self.files.values())
        assert (status.trouble, outcome.problems) == ("quarantined" if is_held_up else None, ())
        return outcome

    @invariant()
    def no_mail_is_wrong_doubled_or_names_a_subject(self):
        letters = self.mailbox.letters
        assert len(letters) - len({one.message["Message-ID"] for one in letters}) <= self.answers_lost
        for as_of, letter in self.mailed():
            number = (dt.date.fromisoformat(as_of) - FIRST).days
            assert re.search(rf"\b{number} of 500\b", letter.text)
        for letter in letters:
            for text in (letter.text, *letter.attachments.values()):
                assert MARKER not in text
                assert UNMAPPED_MARKER not in text

    def no_mail_is_lost(self):
        self.set_the_mail_server(None)
        outcome = self.checked_night()
        assert (outcome.mail.unsent, list(self.study.root.glob("outbox/*"))) == (0, [])
        letters, latest = self.mailbox.letters, self.study.report()["as_of"]
        subjects = [one.message["Subject"] for one in letters]
        corrections = [one.text for one in letters if one.message["Subject"].startswith("[Correction]")]
        days = [as_of for as_of, _ in self.mailed()]
        assert days[-1] == latest or corrections
        if days[-1] in {str(date(number)) for number in self.withdrawn}:
            assert days[-1] in corrections[-1]
        if outcome.studies[0].status.trouble:
            assert any(subject.startswith("[Data problem]") for subject in subjects)
        if not self.withdrawn:
            assert days == sorted(days)
            once = {(as_of, letter.message["Message-ID"]) for as_of, letter in self.mailed()}
            assert set(Counter(as_of for as_of, _ in once).values()) == {1}

        assert not self.checked_night().studies[0].reported
        assert len(self.mailbox.letters) == len(subjects)

    def teardown(self):
        with self.stack:
            if self.read:
                self.no_mail_is_lost()


TestNights = Nights.TestCase
TestNights.settings = settings(
    max_examples=6, stateful_step_count=25, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
)
