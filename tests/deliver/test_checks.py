"""The login check and the test mail."""

import pytest

from tests.support.portfolios import LEAD, Study, configure
from trialpace.records.errors import InputError
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.deliver.sender import check_login, send_test_mail


def test_the_login_check_sends_nothing_and_the_test_mail_is_not_queued(tmp_path, mailbox):
    Study(tmp_path).configure()
    portfolio = open_portfolio(configure(tmp_path, mailbox.toml()))
    assert check_login(portfolio) == f"Mail server 127.0.0.1:{mailbox.port} answers. No login is set."
    assert not mailbox.letters
    assert LEAD in send_test_mail(portfolio, [f"Lead <{LEAD}>"])
    (letter,) = mailbox.letters
    assert (letter.recipients, list(letter.attachments)) == ([LEAD], ["test.html"])
    assert not list(tmp_path.rglob("*.eml"))


def test_each_failure_of_a_test_mail_names_its_remedy(tmp_path, mailbox):
    Study(tmp_path).configure()
    with pytest.raises(InputError, match=r"no \[email\] table"):
        check_login(open_portfolio(configure(tmp_path)))
    portfolio = open_portfolio(configure(tmp_path, mailbox.toml()))
    mailbox.replies = {"gone@example.org": "550 5.1.1 No such user"}
    mailbox.answer = lambda: "554 5.2.252 SendAsDenied"
    for recipient, remedy in [
        ("lead", "not one mail address"),
        ("gone@example.org", "Correct the address"),
        (LEAD, "Check sender"),
    ]:
        with pytest.raises(InputError, match=remedy):
            send_test_mail(portfolio, [recipient])
