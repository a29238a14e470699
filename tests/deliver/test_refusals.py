"""Whose fault a refusal is, and how a rate limit is waited out."""

import time
from itertools import pairwise

import pytest

from tests.support.mailbox import mail_server
from tests.support.portfolios import DIGEST, HEAD, LEAD, Study, configure, night
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.deliver import sender
from trialpace.tasks.deliver.refusals import Effect, read_refusal
from trialpace.tasks.store.status import current_state

pytestmark = pytest.mark.usefixtures("few_draws")

TOO_FAST = "421 4.4.2 Message submission rate for this client has exceeded the configured limit"


def read(reply, step="RCPT"):
    return read_refusal(step, int(reply[:3]), reply[4:])


@pytest.mark.parametrize(
    "reply",
    [
        "550 5.1.1 <a@example.org>: Recipient address rejected: User unknown in relay recipient table",
        "550 <relay-sender@example.org> is not here",
        "550 5.4.1 Recipient address rejected: Access denied",
        "550 5.7.1 No such user",
        "553 5.1.3 Bad address syntax",
        "550 5.2.1 The email account that you tried to reach is inactive",
    ],
)
def test_a_bad_address_is_refused_for_good(reply):
    assert read(reply).delivery == ("refused", reply)


@pytest.mark.parametrize("step", ["RCPT", "DATA"])
@pytest.mark.parametrize(
    ("reply", "remedy"),
    [
        ("554 5.2.252 SendAsDenied; a@example.org not allowed to send as b@example.org", "Check sender"),
        ("550 5.1.0 <a@example.org>: Sender address rejected: User unknown in local table", "Check sender"),
        ("504 5.5.2 <box>: Helo command rejected: need fully-qualified hostname", "ehlo_name"),
        ("550 5.4.5 Daily user sending limit exceeded", "sender's quota"),
        ("554 5.2.0 STOREDRV.Submission.Exception:SubmissionQuotaExceededException", "sender's quota"),
        ("454 Throttling failure: Daily message quota exceeded", "sender's quota"),
        (
            "550 5.2.1 The user you are trying to contact is receiving mail at a rate that",
            "recipient has had",
        ),
        ("550 5.2.122 Recipient's per hour message receive limit exceeded", "recipient has had"),
        ("550 Too many messages for this address, try again later", "A limit is reached"),
        ("552 5.3.4 Message size exceeds fixed limit", "too large"),
        ("552 5.7.0 Our system detected an illegal attachment on your message", "HTML attachment"),
        ("552 5.2.2 Over quota", "mailbox is full"),
        ("550 5.7.1 Unable to relay", "login"),
        ("550 5.7.1 Service unavailable; client host blocked", "administrator"),
        ("554 Transaction failed", "administrator"),
    ],
)
def test_any_other_refusal_stays_pending_with_its_cause(reply, remedy, step):
    state, detail = read(reply, step).delivery
    assert state == "pending"
    assert remedy in detail.removeprefix(reply)


def test_a_rate_limit_is_told_from_other_delays():
    for reply, effect in {
        TOO_FAST: Effect.SLOW_DOWN,
        "450 4.7.1 Error: too much mail from 127.0.0.1": Effect.SLOW_DOWN,
        "454 Throttling failure: Maximum sending rate exceeded": Effect.SLOW_DOWN,
        "454 Throttling failure: Daily message quota exceeded": Effect.ALL_WAIT,
        "450 4.2.1 The user is receiving mail at a rate that prevents delivery": Effect.MAIL_WAITS,
        "451 Greylisted": Effect.MAIL_WAITS,
        "452 4.5.3 Too many recipients": Effect.MAIL_WAITS,
    }.items():
        assert read(reply).effect is effect, reply


def studies(root, mailbox, more=""):
    """Three studies that each have an alert to send, which costs no forecast, and a digest."""
    configure(root, mailbox.toml() + more + DIGEST)
    return [Study(root, name).configure(recipients=[f"{name}@example.org"]) for name in "abc"]


def damage(all_studies, ago):
    for study in all_studies:
        study.drop(ago, text=f"nothing,here\n{ago},2\n")


@pytest.mark.parametrize("reply", ["554 5.2.252 SendAsDenied", "550 5.4.5 Daily sending quota exceeded"])
def test_mail_that_was_refused_through_our_fault_goes_out_once_that_is_mended(tmp_path, mailbox, reply):
    damage(studies(tmp_path, mailbox), 0)
    mailbox.answer = lambda: reply
    outcome = night(tmp_path).mail
    assert (outcome.sent, outcome.unsent) == (0, 4)
    assert not any("Correct the address" in problem for problem in outcome.problems)
    for study in open_portfolio(tmp_path).studies():
        assert [(one.state, reply in one.detail) for one in current_state(study).status.mail] == [
            ("pending", True)
        ]
    mailbox.answer = lambda: None
    assert night(tmp_path).mail.sent == len(mailbox.letters) == 4


def test_a_server_that_confirms_nothing_gets_no_copies_and_is_given_up(tmp_path, mailbox):
    damage(studies(tmp_path, mailbox), 0)
    mailbox.hang_ups = ["after"] * 9
    assert night(tmp_path).mail.unsent == 4
    assert len({letter.message["Message-ID"] for letter in mailbox.letters}) == len(mailbox.letters) == 3


def test_a_rate_limit_is_waited_out(tmp_path, mailbox, clock):
    damage(studies(tmp_path, mailbox), 0)
    mailbox.answer = lambda: TOO_FAST if len(mailbox.letters) > clock.waited // 60 else None
    outcome = night(tmp_path).mail
    assert (outcome.sent, outcome.unsent, outcome.problems) == (4, 0, ())
    assert len(mailbox.letters) == 4


def test_the_wait_is_bounded_and_whoever_was_left_out_comes_first(tmp_path, mailbox, clock):
    three = studies(tmp_path, mailbox)
    for nights in (1, 2):
        damage(three, 2 - nights)
        mailbox.answer = lambda most=2 * nights: TOO_FAST if len(mailbox.letters) >= most else None
        assert "per_minute" in night(tmp_path).mail.problems[0]
        assert clock.waited < nights * 180
    served = [letter.recipients[0] for letter in mailbox.letters]
    assert served == ["a@example.org", "b@example.org", "c@example.org", HEAD]


def test_the_waits_of_a_whole_run_are_limited(tmp_path, mailbox, clock, monkeypatch):
    damage(studies(tmp_path, mailbox), 0)
    mailbox.answer = lambda: TOO_FAST if len(mailbox.letters) > clock.waited // 60 else None
    monkeypatch.setattr(sender, "MOST_WAIT_SECONDS", 100)
    outcome = night(tmp_path).mail
    assert (outcome.sent, outcome.unsent, clock.waited <= 100) == (2, 2, True)
    assert "per_minute" in outcome.problems[0]


def test_per_minute_spaces_the_mails(tmp_path, mailbox, clock):
    damage(studies(tmp_path, mailbox, "per_minute = 0.1\n"), 0)
    times = []
    mailbox.answer = lambda: times.append(time.time() + clock.waited)
    assert night(tmp_path).mail.sent == 4
    assert clock.waited <= 3 * 600
    assert all(later - earlier >= 600 - 0.1 for earlier, later in pairwise(times))


def test_a_folder_that_is_renamed_with_mail_pending_gets_each_report_once(tmp_path):
    with mail_server() as mailbox:
        study = Study(configure(tmp_path, mailbox.toml())).configure()
        mailbox.answer = lambda: "451 Try later"
        study.drop(1)
        study.run()
        renamed = Study(tmp_path, "beta")
        study.path.rename(renamed.path)
        mailbox.answer = lambda: None
        assert night(tmp_path).mail.problems == ()
        renamed.drop()
        assert night(tmp_path).mail.unsent == 0
    assert len(mailbox.to(LEAD)) == 2
    assert not list((tmp_path / "outbox").glob("*.eml"))
