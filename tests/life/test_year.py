"""A simulated study's year, night by night."""

import pytest

from tests.life.year import Year
from tests.support.portfolios import DIGEST, MARKER, Study, configure, night

pytestmark = pytest.mark.usefixtures("few_draws")


def test_every_mail_of_an_eventful_year_says_what_happened(tmp_path, mailbox, cli):
    year = Year(Study(configure(tmp_path, mailbox.toml() + DIGEST)))
    for name, expected in year.nights(release=lambda: cli("release", tmp_path, "alpha")):
        mailbox.letters.clear()
        assert not night(tmp_path).is_faulty, name
        assert [letter.recipients for letter in mailbox.letters] == [[one.to] for one in expected], name
        for letter, one in zip(mailbox.letters, expected, strict=True):
            assert one.subject in letter.message["Subject"], name
            assert [words for words in one.says if words not in letter.text] == [], (name, letter.text)
            assert [words for words in one.never if words in letter.text] == [], (name, letter.text)
            assert MARKER not in letter.text + str(letter.attachments), name
