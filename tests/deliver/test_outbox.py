"""Mail gets through, once, whatever the server does."""

import datetime as dt
from email import message_from_bytes, policy

import pytest

from tests.support.mailbox import Mailbox, free_port, mail_server
from tests.support.portfolios import DAY, LEAD, Study, configure, day, export_text, night
from trialpace.records.report import MailContent
from trialpace.tasks.deliver.outbox import addressed, compose

pytestmark = pytest.mark.usefixtures("few_draws")


def outbox(study):
    return sorted((study.root / "outbox").glob("*.eml"))


def test_without_a_server_mail_stays_in_the_outbox_which_can_be_rebuilt(tmp_path, mailbox):
    study = Study(configure(tmp_path)).configure('title = "Étude\\nBcc: other@example.org"')
    study.drop()
    assert night(tmp_path).mail.unsent == 1
    (file,) = outbox(study)
    file.unlink()
    study.run()
    assert outbox(study) == [file]

    configure(tmp_path, mailbox.toml())
    study.run()
    (letter,) = mailbox.letters
    assert (letter.recipients, letter.message["Bcc"], outbox(study)) == ([LEAD], None, [])
    assert "Étude" in letter.message["Subject"]
    assert [part.get_content_type() for part in letter.message.walk()] == [
        *("multipart/mixed", "multipart/alternative", "text/plain"),
        *("multipart/related", "text/html", "image/png", "text/html"),
    ]
    image = next(part for part in letter.message.walk() if part.get_content_maintype() == "image")
    assert f"cid:{image['Content-ID'][1:-1]}" in letter.message.get_body(("html",)).get_content()


@pytest.mark.parametrize("words", ["finish around Mar 2027, 87 of 800; ", "Étude de Łódź à 北京 é è: "])
def test_a_subject_of_any_length_arrives_as_it_was_written(words):
    for length in range(60, 170, 3):
        subject = f"[At risk] {words * 8}"[:length].strip()
        message = compose(MailContent(subject=subject, text="", html=""), "<1@x>", dt.datetime(2026, 1, 1))
        for recipient in ("first@example.org", LEAD):
            message = addressed(message, "trialpace@example.org", [recipient])
        read = message_from_bytes(message, policy=policy.default)
        assert (read["Subject"], read.get_all("To")) == (subject, [LEAD])


def test_a_server_that_was_down_gets_only_the_newest_report(tmp_path, cli):
    port = free_port()
    study = Study(configure(tmp_path, Mailbox(port).toml())).configure()
    for ago in (1, 0):
        study.drop(ago)
        outcome = night(tmp_path).mail
        assert (outcome.sent, outcome.unsent) == (0, 1)
        assert f"127.0.0.1:{port}" in outcome.problems[0]
    assert f"Unsent mail (report) to {LEAD}" in cli("status", tmp_path).out
    with mail_server(port) as mailbox:
        assert night(tmp_path).mail.sent == 1
    assert [list(letter.attachments) for letter in mailbox.letters] == [[f"alpha_{DAY}.html"]]
    assert study.query("SELECT state FROM deliveries ORDER BY mail_id") == [("superseded",), ("sent",)]


def test_each_recipient_is_tracked_and_a_refusal_is_reported(study, mailbox, cli):
    mailbox.replies = {"gone@example.org": "550 No such user", "full@example.org": "452 Try later"}
    study.configure(recipients=[LEAD, *mailbox.replies]).drop()
    assert len(night(study.root).mail.problems) == 2
    mailbox.replies = {}
    night(study.root)
    assert [letter.recipients for letter in mailbox.letters] == [[LEAD], ["full@example.org"]]
    assert "Refused mail (report) to gone@example.org: 550 No such user" in cli("status", study.root).out

    study.configure(recipients=[LEAD, "new@example.org"])
    study.run()
    assert [letter.recipients for letter in mailbox.letters[2:]] == [["new@example.org"]]
    assert "Refused" not in cli("status", study.root).out


@pytest.mark.parametrize(("hang_ups", "copies"), [(["before"] * 2, 1), (["after"], 2)])
def test_a_dropped_connection_loses_nothing_and_repeats_only_the_same_message(
    study, mailbox, hang_ups, copies
):
    mailbox.hang_ups = list(hang_ups)
    study.drop(text="not,an export\n1,2\n")
    study.run()
    assert len(mailbox.letters) == copies - 1
    for _ in range(2):
        study.run()
    ((message_id,),) = study.query("SELECT message_id FROM mails")
    assert [letter.message["Message-ID"] for letter in mailbox.letters] == [message_id] * copies
    assert study.query("SELECT state FROM deliveries") == [("sent",)]


@pytest.mark.parametrize(
    ("choice", "mailed"),
    [
        ('mail = "weekly"', [8, 1]),
        ('mail = "change"\nmaterial_days = 1000', [8]),
        (f'mail = "weekly"\ncheckpoints = [{{ by = {day(5)}, subjects.go = 9 }}]', [8, 4]),
    ],
)
def test_a_study_can_choose_less_mail(study, mailbox, choice, mailed):
    study.configure(choice, target=60)
    for ago in (8, 4, 1):
        study.drop(ago)
        assert study.run().reported
    assert [name for letter in mailbox.letters for name in letter.attachments] == [
        f"alpha_{day(ago)}.html" for ago in mailed
    ]


def test_a_finish_that_moves_far_enough_is_a_material_change(study, mailbox):
    study.configure('mail = "change"')
    export = study.drop(15)
    study.run()
    # Three subjects in fifteen more days nearly halve the pace, and are no silence.
    rows = export_text().splitlines(keepends=True)
    study.drop(text=export.read_text() + "".join(rows[20::5]))
    study.run()
    assert len(mailbox.letters) == 2
