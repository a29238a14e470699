"""Mail with OAuth: by XOAUTH2 to a real SMTP server, and to mocks of the token server and of Graph."""

import hashlib
import json
import ssl
import time
from base64 import b64decode, b64encode, urlsafe_b64decode
from contextlib import closing
from email import message_from_bytes, policy

import pytest
import trustme
from aiosmtpd.smtp import SMTP, AuthResult
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import padding
from cryptography.hazmat.primitives.hashes import SHA256

from tests.sources.servers import SECRET, dead_port, web_server
from tests.support.mailbox import Letter, Mailbox, mail_server
from tests.support.portfolios import LEAD, Study, configure, night
from trialpace.records.errors import InputError
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.deliver.refusals import read_refusal
from trialpace.tasks.deliver.sender import check_login, send_mail, send_test_mail
from trialpace.tasks.deliver.smtp import MailServer

pytestmark = pytest.mark.filterwarnings("ignore:Session.login_data")
SENDER = "reports@example.org"


class Microsoft:
    """Issues tokens and takes mail. `refusals` answer the next mails in turn, and None takes one."""

    def __init__(self):
        self.tokens, self.scopes, self.letters, self.refusals = [], [], [], []
        self.token_length, self.token_answer = 1500, None

    def __call__(self, seen):
        return self.issue(seen.form) if seen.path == "/token" else self.take(seen)

    def issue(self, form):
        if self.token_answer:
            return self.token_answer
        self.scopes.append(form.pop("scope"))
        if form != {"grant_type": "client_credentials", "client_id": "app", "client_secret": SECRET}:
            words = f"AADSTS7000215: Invalid client secret {form['client_secret']}"
            return 401, json.dumps({"error": "invalid_client", "error_description": words})
        self.tokens.append(f"eyJ{len(self.tokens)}.".ljust(self.token_length, "t"))
        return 200, json.dumps({"access_token": self.tokens[-1], "expires_in": 3599})

    def take(self, seen):
        if seen.headers["Authorization"] != f"Bearer {self.tokens[-1]}":
            return graph_error(401, "InvalidAuthenticationToken")
        if (seen.path, seen.headers["Content-Type"]) != (f"/v1.0/users/{SENDER}/sendMail", "text/plain"):
            return graph_error(404, "ErrorInvalidUser")
        if self.refusals and (refusal := self.refusals.pop(0)):
            return refusal
        message = message_from_bytes(content := b64decode(seen.body, validate=True), policy=policy.default)
        if "gone@" in message["To"]:
            return graph_error(400, "ErrorInvalidRecipients")
        self.letters.append(Letter(message["From"], message["To"].split(", "), content))
        return 202, ""

    def toml(self, more):
        login = f'oauth = {{ token_url = "{self.url}/token", client_id = "app", secret = "M365_SECRET" }}\n'
        return (
            f'[email]\nhost = "127.0.0.1"\nsender = "Reports <{SENDER}>"\nca_file = "ca.pem"\n{login}{more}'
        )


def graph_error(status, code, **headers):
    return status, json.dumps({"error": {"code": code, "message": "It failed."}}), headers


@pytest.fixture
def microsoft(tmp_path, monkeypatch):
    """The portfolio in `tmp_path` sends through its Graph."""
    monkeypatch.setenv("M365_SECRET", SECRET)
    microsoft, authority = Microsoft(), trustme.CA()
    microsoft.tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(microsoft.tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with web_server(microsoft, microsoft.tls) as web:
        microsoft.url, microsoft.seen = web.url, web.seen
        Study(tmp_path).configure()
        configure(tmp_path, microsoft.toml(f'transport = "graph"\nport = {web.url.rpartition(":")[2]}\n'))
        yield microsoft


@pytest.fixture
def exchange(microsoft, tmp_path, monkeypatch):
    """The portfolio sends over SMTP instead, to a server that takes the newest token."""

    async def auth_xoauth2(self, server, arguments):
        given = b64decode(arguments[1]) if len(arguments) > 1 else await server.challenge_auth("")
        if given == f"user={SENDER}\1auth=Bearer {microsoft.tokens[-1]}\1\1".encode():
            return AuthResult(success=True)
        await server.challenge_auth('{"status": "400"}')
        echo = b64encode(given).decode()[:400]
        return AuthResult(success=False, handled=False, message=f"535 5.7.3 Unsuccessful: {echo}")

    monkeypatch.setattr(Mailbox, "auth_XOAUTH2", auth_xoauth2, raising=False)
    monkeypatch.setattr(SMTP, "line_length_limit", 12288)
    with mail_server(tls_context=microsoft.tls, require_starttls=True, auth_required=True) as mailbox:
        configure(tmp_path, microsoft.toml(f"port = {mailbox.port}\n"))
        yield mailbox


def queue_alert(root, recipients=(LEAD,)):
    """Runs a night with an unreadable export, whose alert costs no forecast."""
    study = Study(root).configure(recipients=recipients)
    study.drop(text="nothing,here\n1,2\n")
    return study, night(root).mail


@pytest.mark.parametrize("token_length", [20, 1500])
def test_mail_goes_out_by_xoauth2(microsoft, exchange, tmp_path, token_length):
    microsoft.token_length = token_length
    send_test_mail(open_portfolio(tmp_path), [LEAD])
    assert [(letter.sender, letter.recipients) for letter in exchange.letters] == [(SENDER, [LEAD])]
    assert microsoft.scopes == ["https://outlook.office365.com/.default"]


def test_a_token_is_reused_until_it_is_about_to_expire(microsoft, exchange, tmp_path, monkeypatch):
    start, counts = time.time(), []
    with closing(MailServer(open_portfolio(tmp_path).settings.email, tmp_path)) as server:
        for seconds in (0, 3000, 3590):
            monkeypatch.setattr(time, "time", lambda seconds=seconds: start + seconds)
            server.send(b"Subject: Hello\r\n\r\nHello\r\n", [LEAD])
            counts.append((len(microsoft.tokens), len(exchange.letters)))
    assert counts == [(1, 1), (1, 2), (2, 3)]


def test_a_refused_token_names_the_permission_and_is_not_repeated(microsoft, exchange, tmp_path):
    configure(tmp_path, microsoft.toml(f'port = {exchange.port}\nusername = "other@example.org"\n'))
    with pytest.raises(InputError, match=r'"535 5.7.3 Unsuccessful: \*\*\*".*SMTP.SendAsApp'):
        check_login(open_portfolio(tmp_path))


def test_a_server_without_xoauth2_is_named(microsoft, tmp_path):
    with mail_server(tls_context=microsoft.tls) as mailbox, pytest.raises(InputError, match="XOAUTH2"):
        check_login(open_portfolio(configure(tmp_path, microsoft.toml(f"port = {mailbox.port}\n"))))


@pytest.mark.parametrize(
    ("reply", "remedy"),
    [
        ("535 5.7.139 Authentication unsuccessful, basic authentication is disabled", "Set oauth"),
        ("550 5.7.30 Basic authentication is not supported for Client Submission", "Set oauth"),
        ("535 5.7.139 SmtpClientAuthentication is disabled for the Tenant", 'transport = "graph"'),
        ("535 5.7.139 Authentication unsuccessful, the user credentials were incorrect", "Check username"),
    ],
)
def test_a_server_that_takes_no_passwords_does_not_get_the_password_blamed(reply, remedy):
    assert remedy in read_refusal("AUTH", int(reply[:3]), reply[4:]).remedy


def test_a_report_goes_out_once_through_graph_and_leaves_no_secret(microsoft, tmp_path):
    study = Study(tmp_path)
    study.drop()
    assert [night(tmp_path).mail.sent for _ in range(2)] == [1, 0]
    (letter,) = microsoft.letters
    assert [(letter.message["Message-ID"],)] == study.query("SELECT message_id FROM mails")
    assert (letter.recipients, len(letter.attachments)) == ([LEAD], 1)
    assert microsoft.scopes == ["https://graph.microsoft.com/.default"]
    written = b"".join(file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
    assert SECRET.encode() not in written
    assert microsoft.tokens[0].encode() not in written


def test_mail_that_graph_refuses_waits_with_its_cause(microsoft, tmp_path):
    microsoft.token_answer = 503, "<html>Down</html>"
    study, outcome = queue_alert(tmp_path)
    assert "tried again" in outcome.problems[0]
    microsoft.token_answer = None
    for refusal, remedy in [
        (graph_error(403, "ErrorAccessDenied"), "Mail.Send"),
        (graph_error(403, "ErrorSendAsDenied"), "Check sender"),
        (graph_error(404, "ErrorInvalidUser"), "is a mailbox"),
        (graph_error(429, "ErrorExceededMessageLimit"), "quota"),
        ((413, ""), "too large"),
        ((200, "<html>Sign in to the proxy</html>"), "Check host"),
        ((503, ""), "tried again"),
    ]:
        microsoft.refusals = [refusal] * 3
        assert remedy in send_mail(open_portfolio(tmp_path)).problems[0]
        ((state, detail),) = study.query("SELECT state, detail FROM deliveries")
        assert (state, remedy in detail) == ("pending", True)
    assert send_mail(open_portfolio(tmp_path)).sent == len(microsoft.letters) == 1


def test_graph_gets_its_wait_a_fresh_token_and_another_try(microsoft, tmp_path, clock):
    microsoft.refusals = [
        graph_error(429, "ApplicationThrottled", **{"Retry-After": 100}),
        graph_error(401, "InvalidAuthenticationToken"),
        (503, ""),
    ]
    _, outcome = queue_alert(tmp_path)
    assert (outcome.sent, outcome.problems, clock.waited, len(microsoft.tokens)) == (1, (), 100 + 6, 2)


@pytest.mark.parametrize(
    "answer", [(504, ""), (500, "", {"Retry-After": 1}), (202, "", {"Content-Length": 9})]
)
def test_mail_that_graph_may_have_taken_waits_for_the_next_run(microsoft, tmp_path, answer):
    microsoft.refusals = [answer]
    _, outcome = queue_alert(tmp_path)
    later = send_mail(open_portfolio(tmp_path), repeat_doubtful=False)
    assert (later.problems, later.unsent) == (outcome.problems, 1)
    assert "may have arrived" in outcome.problems[0]
    assert sum(seen.path.endswith("sendMail") for seen in microsoft.seen) == 1
    assert night(tmp_path).mail.sent == 1


def test_a_certificate_signs_the_request_and_its_key_is_never_sent(microsoft, tmp_path, monkeypatch):
    """The form of the assertion is that of Microsoft's page on certificate credentials."""
    issued = trustme.CA().issue_cert("app.example.org", key_type=trustme.KeyType.RSA)
    key, public = issued.private_key_pem.bytes().decode(), issued.cert_chain_pems[0].bytes().decode()
    for half in (key, public):
        monkeypatch.setenv("M365_SECRET", half)
        with pytest.raises(InputError, match="M365_SECRET holds no usable certificate"):
            check_login(open_portfolio(tmp_path))
    microsoft.token_answer = 200, json.dumps({"access_token": "t"})
    for whole in (key + public, public + key):
        monkeypatch.setenv("M365_SECRET", whole)
        check_login(open_portfolio(tmp_path))
    assert [seen.path for seen in microsoft.seen] == ["/token"] * 2
    form, certificate = microsoft.seen[-1].form, x509.load_pem_x509_certificate(public.encode())
    parts = form.pop("client_assertion").split(".")
    assert form == {
        "grant_type": "client_credentials",
        "client_id": "app",
        "scope": "https://graph.microsoft.com/.default",
        "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
    }
    header, claims, signature = (urlsafe_b64decode(part + "==") for part in parts)
    pss = padding.PSS(padding.MGF1(SHA256()), 32)
    certificate.public_key().verify(signature, ".".join(parts[:2]).encode(), pss, SHA256())
    header, claims = json.loads(header), json.loads(claims)
    thumbprint = hashlib.sha256(ssl.PEM_cert_to_DER_cert(public)).digest()
    assert (header["alg"], urlsafe_b64decode(header["x5t#S256"] + "=")) == ("PS256", thumbprint)
    assert (claims["iss"], claims["sub"], claims["aud"]) == ("app", "app", f"{microsoft.url}/token")
    assert claims["nbf"] <= time.time() < claims["exp"] <= time.time() + 600


def test_the_secret_follows_no_redirect_to_another_server(microsoft, tmp_path):
    with web_server(lambda seen: (200, "")) as other:
        microsoft.token_answer = 307, "", {"Location": other.url}
        with pytest.raises(InputError, match="redirects"):
            check_login(open_portfolio(tmp_path))
    assert not other.seen


def test_one_bad_address_costs_the_others_no_mail_and_no_copy(microsoft, tmp_path):
    microsoft.refusals = [None, None, None, graph_error(403, "ErrorAccessDenied")]
    study, _ = queue_alert(tmp_path, [LEAD, "gone@example.org", "last@example.org"])
    send_mail(open_portfolio(tmp_path))
    assert [letter.recipients for letter in microsoft.letters] == [[LEAD], ["last@example.org"]]
    assert study.query("SELECT recipient FROM deliveries WHERE state <> 'sent'") == [("gone@example.org",)]


def test_a_failed_token_request_names_its_cause_and_not_the_secret(microsoft, tmp_path, monkeypatch):
    portfolio = open_portfolio(tmp_path)
    monkeypatch.setenv("M365_SECRET", "wrong~word")
    with pytest.raises(InputError, match=r"client secret \*\*\*.*M365_SECRET holds"):
        check_login(portfolio)
    monkeypatch.delenv("M365_SECRET")
    with pytest.raises(InputError, match="Set the environment variable M365_SECRET"):
        check_login(portfolio)
    assert "works" in check_login(portfolio, {"m365-secret": SECRET}.get)
    with dead_port() as port:
        microsoft.url = f"http://127.0.0.1:{port}"
        configure(tmp_path, microsoft.toml(f'transport = "graph"\nport = {port}\n'))
        with pytest.raises(InputError, match="cannot be reached"):
            check_login(open_portfolio(tmp_path), lambda name: SECRET)


LOGIN = 'oauth = { token_url = "https://login.example.org/t", client_id = "app", secret = "NAME" }\n'
GRAPH = f'transport = "graph"\nsender = "{SENDER}"\n'


def test_graph_needs_no_host(tmp_path):
    Study(tmp_path).configure()
    email = open_portfolio(configure(tmp_path, f"[email]\n{GRAPH}{LOGIN}")).settings.email
    assert email.host == "graph.microsoft.com"


@pytest.mark.parametrize(
    ("table", "remedy"),
    [
        (GRAPH, "Graph needs oauth"),
        (f'{GRAPH}{LOGIN}host = "smtp.office365.com"', "leave out host"),
        (f'{GRAPH}{LOGIN}security = "none"', "unencrypted"),
        (f'{LOGIN}host = "smtp.example.org"', "set sender"),
        (GRAPH + LOGIN.replace("https", "http"), "https://"),
        (GRAPH + LOGIN.replace("NAME", "8Q~hush.hush"), "environment variable"),
    ],
)
def test_settings_that_cannot_work_or_expose_a_secret_are_refused(tmp_path, table, remedy):
    Study(tmp_path).configure()
    with pytest.raises(InputError, match=remedy) as refusal:
        open_portfolio(configure(tmp_path, f"[email]\n{table}"))
    assert "hush" not in str(refusal.value)
