"""After a kill or a full disk, the next run leaves what a clean run would have."""

import datetime as dt
import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.support.portfolios import DIGEST, Study, configure, night, report_files, stored_rows

pytestmark = [pytest.mark.processes, pytest.mark.usefixtures("few_draws")]


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and limits the size of files")
def test_the_next_run_makes_up_for_a_kill_or_a_full_disk_at_any_point(tmp_path, mailbox):
    template, now = configure(tmp_path / "template", mailbox.toml() + DIGEST), dt.datetime.now(dt.UTC)
    study = Study(template).configure()
    study.drop(1)
    study.drop(text="not,an export\n1,2\n")
    printed = subprocess.run(
        [sys.executable, "-m", "tests.flows.faults", template, now.isoformat()],
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        check=True,
        timeout=1500,
    ).stdout
    faults = [json.loads(line) for line in printed.splitlines()]
    assert Counter(fault for _, fault, _ in faults) == {"kill": 20, "kill_soon": 2, "fill_disk": 5}

    def arrived(name):
        letters = [letter for letter in mailbox.letters if letter.sender.startswith(f"{name}@")]
        return Counter((letter.message["Message-ID"], *letter.recipients) for letter in letters)

    rows, files, mails = stored_rows(tmp_path / "clean"), report_files(tmp_path / "clean"), arrived("clean")
    assert list(mails.values()) == [1, 1, 1], "a report, an alert and a digest"
    assert (arrived("twice"), report_files(tmp_path / "twice")) == (mails, files)
    assert Study(tmp_path / "twice").query("SELECT count(*) FROM reports") == [(1,)]
    for name, fault, in_window in faults:
        root = tmp_path / name
        assert night(root, now).mail.unsent == 0, (name, fault)
        assert stored_rows(root) == rows, (name, fault)
        assert report_files(root) == files, (name, fault)
        assert not list((root / "outbox").glob("*")), (name, fault)
        assert arrived(name).keys() == mails.keys(), (name, fault)
        # A kill that comes on a timer, or a disk that fills during an SMTP exchange, may also hit the window.
        assert arrived(name).total() <= 3 + (in_window or fault != "kill"), (name, fault)
