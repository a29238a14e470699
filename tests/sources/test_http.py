"""Requests that carry a secret, and the settings that name one."""

import gzip
import socket
import ssl
import threading
import time
from contextlib import suppress

import pytest
import trustme

from tests.sources.servers import SECRET, dead_port, web_server
from trialpace.records.errors import InputError
from trialpace.records.settings.source import SourceSettings
from trialpace.tasks import http
from trialpace.tasks.config.parsing import parse_settings
from trialpace.tasks.config.secrets import read_secret, without_secret
from trialpace.tasks.retries import TryAgain, retried


@pytest.mark.parametrize("status", [301, 302, 303, 307])
def test_a_redirect_on_the_same_server_repeats_the_post(status):
    def answer(seen):
        return (200, "data") if seen.path == "/api/" else (status, "Moved", {"Location": "/api/"})

    with web_server(answer) as web:
        assert http.request("POST", f"{web.url}/api", form={"token": SECRET}).text == "data"
    assert [(one.method, one.form) for one in web.seen] == [("POST", {"token": SECRET})] * 2


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
def test_a_redirect_to_another_server_is_not_followed(status):
    with (
        web_server(lambda _: (200, "")) as other,
        web_server(lambda _: (status, "", {"Location": f"{other.url}/?signature=abc"})) as web,
        pytest.raises(InputError, match=f"redirects to {other.url}, and"),
    ):
        http.request("POST", web.url, form={"token": SECRET}, login=("trial", SECRET))
    assert other.seen == []


@pytest.mark.parametrize(
    ("answer", "kind", "words"),
    [
        ((302, "", {"Location": "/"}), InputError, "without end"),
        ((200, b"x" * 2_000_000), InputError, "limit of 1 MB"),
        ((200, gzip.compress(b"x" * 2_000_000), {"Content-Encoding": "gzip"}), InputError, "limit of 1 MB"),
        ((200, "a part", {"Content-Length": 100}), TryAgain, "cut off"),
    ],
    ids=["loop", "large", "compressed", "short"],
)
def test_a_bad_answer_is_refused(answer, kind, words):
    with web_server(lambda _: answer) as web, pytest.raises(kind, match=words) as refused:
        http.request("GET", web.url)
    assert type(refused.value) is kind


@pytest.mark.parametrize(("listening", "words"), [(False, "cannot be reached"), (True, "did not answer")])
def test_a_dead_server_is_given_up_and_no_cause_keeps_the_url(listening, words):
    with dead_port(listening) as port, pytest.raises(http.NoAnswer, match=words) as refused:
        http.request("GET", f"http://127.0.0.1:{port}/?sig=abc", timeout=0.2)
    assert "abc" not in str(refused.value)
    assert refused.value.__context__ is None


@pytest.mark.parametrize("start", [b"X-Slow: ", b"Content-Length: 9999\r\n\r\n"], ids=["headers", "body"])
def test_a_server_that_drips_is_given_up(start, monkeypatch):
    def drip():
        with suppress(OSError), server.accept()[0] as connection:
            connection.sendall(b"HTTP/1.1 200 OK\r\n" + start)
            for _ in range(3000):
                connection.sendall(b"x")
                time.sleep(0.01)

    monkeypatch.setattr(http, "WHOLE_IN_TIMEOUTS", 0.01)
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=drip, daemon=True).start()
        with pytest.raises(http.NoAnswer, match="too slowly"):
            http.request("GET", f"http://127.0.0.1:{server.getsockname()[1]}/", timeout=30)


@pytest.mark.parametrize(
    ("failure", "tries"), [(TryAgain("Busy."), 3), (TryAgain("Tomorrow.", 61), 1), (InputError("Wrong."), 1)]
)
def test_only_a_failure_that_may_soon_pass_is_tried_again(failure, tries):
    calls = []

    def work():
        calls.append(1)
        raise failure

    with pytest.raises(InputError) as raised:
        retried(work)
    assert (raised.value, len(calls)) == (failure, tries)


def test_a_certificate_must_be_trusted(tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with web_server(lambda _: (200, "data"), tls) as web:
        with pytest.raises(InputError, match=r"not trusted.*ca_file"):
            http.request("GET", web.url)
        assert web.seen == []
        assert http.request("GET", web.url, ca_file=tmp_path / "ca.pem").text == "data"


def test_plain_http_goes_only_to_loopback_and_through_no_proxy(monkeypatch):
    with web_server(lambda _: (200, "")) as proxy, web_server(lambda _: (200, "")) as web:
        monkeypatch.setenv("HTTP_PROXY", proxy.url)
        http.request("GET", web.url)
        monkeypatch.setattr(http, "is_loopback", lambda _: False)
        with pytest.raises(InputError, match="must start with https"):
            http.request("GET", web.url)
    assert (len(web.seen), proxy.seen) == (1, [])


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ({"url": "sftp://trial:Hunter2@example.org/out"}, "holds a password"),
        ({"url": "s3://KEY:Hun/Hunter2@bucket/out"}, "holds a password"),
        ({"url": "https://example.org/api/?token=Hunter2"}, "holds a password"),
        ({"url": ["sftp://trial:Hunter2@example.org"]}, "one line of text"),
        ("sftp://trial:Hunter2@example.org/out", "as a table"),
        ({"url": "out", "secret": "Hunter2!"}, "never the secret itself"),
        ({"url": "out", "secret": "0123456789ABCDEF" * 2}, "never the secret itself"),
        ({"url": "out", "options": {"account_key": "Hunter2"}}, '"{secret}"'),
        ({"url": "gs://bucket", "options": {"token": "Hunter2"}}, '"{secret}"'),
        ({"url": "gs://bucket", "options": {"key": "Hunter2"}}, '"{secret}"'),
        ({"url": "out", "options": {"never_heard_of": "Hunter2"}}, '"{secret}"'),
        ({"url": "out", "options": {"client_keys": "-----BEGIN\nHunter2"}}, '"{secret}"'),
        ({"url": "s3://b", "options": {"endpoint_url": "https://a:Hunter2@example.org"}}, '"{secret}"'),
        ({"url": "s3://bucket", "options": {"use_ssl": False}}, "unencrypted"),
        ({"url": "out", "password": "Hunter2"}, "unknown key"),
        ({"url": "http://example.org/api/"}, "unencrypted"),
        ({"url": "http://127.0.0.1.example.org/api/"}, "unencrypted"),
        ({"url": "ftp://example.org/out"}, "unencrypted"),
        ({"url": "s3://bucket", "options": {"endpoint_url": "http://example.org"}}, "unencrypted"),
        ({"url": "simplecache::sftp://example.org/out"}, "chain"),
    ],
)
def test_unsafe_settings_are_refused_without_being_repeated(source, words):
    with pytest.raises(InputError, match=words) as refused:
        parse_settings(source, SourceSettings, "study.toml")
    assert "Hunter2" not in str(refused.value)
    assert "0123456789" not in str(refused.value)


@pytest.mark.parametrize(
    ("url", "user", "shown"),
    [
        (
            "sftp://a@example.org@files.example.org:22/a@b/?.csv",
            "a@example.org",
            "sftp://files.example.org:22/a@b/?.csv",
        ),
        ("http://[::1]:80/a.csv?day=1", None, "http://[::1]:80/a.csv"),
        ("C:/exports/*.csv", None, "C:/exports/*.csv"),
    ],
)
def test_a_url_is_shown_without_its_user_or_query(url, user, shown):
    location = SourceSettings(url=url).location
    assert (location.user, str(location)) == (user, shown)


def test_options_that_are_known_to_be_harmless_may_be_written_out():
    for token in ("google_default", "keys/reader.json", "{secret}"):
        options = {"token": token, "project": "trials", "requester_pays": True}
        assert SourceSettings(url="gs://bucket", secret="ALPHA_KEY", options=options).options == options


def test_a_secret_is_a_variable_else_a_block():
    blocks = {"alpha-secret": "other", "beta-sftp": "from the block"}
    assert read_secret("ALPHA_SECRET", "here", blocks.__getitem__) == SECRET
    assert read_secret("BETA_SFTP", "here", blocks.__getitem__) == "from the block"
    with pytest.raises(InputError, match=r'variable GAMMA_1 .* block "gamma-1"'):
        read_secret("GAMMA_1", "here", blocks.__getitem__)
    with pytest.raises(InputError, match=r"^(?!.*Hunter2).*Write a name"):
        read_secret("Hunter2", "here")
    assert without_secret("a b/c, a%20b%2Fc, a+b%2Fc", "a b/c") == "***, ***, ***"
