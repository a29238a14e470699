"""Encryption and login, against a real server."""

import datetime as dt
import smtplib
import ssl
from contextlib import closing

import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from tests.support.mailbox import authenticator, mail_server
from trialpace.records.errors import InputError
from trialpace.records.settings.portfolio import EmailSettings
from trialpace.tasks.deliver import smtp
from trialpace.tasks.deliver.smtp import MailServer

pytestmark = pytest.mark.filterwarnings("ignore:Session.login_data")


@pytest.fixture(params=["starttls", "ssl"])
def secured(request, tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    if request.param == "ssl":
        options = {"ssl_context": context, "auth_require_tls": False}
    else:
        options = {"tls_context": context, "require_starttls": True}

    with mail_server(authenticator=authenticator, **options) as mailbox:
        settings = EmailSettings(
            host="127.0.0.1", port=mailbox.port, security=request.param, username="bot", ca_file="ca.pem"
        )
        yield mailbox, settings


def send(settings, folder, password):
    settings = settings.model_copy(update={"password_secret": password and "smtp"})
    with closing(MailServer(settings, folder, lambda name: password)) as server:
        return server.send(b"Subject: Hello\r\n\r\nHello\r\n", ["lead@example.org"])


def test_mail_goes_out_encrypted_and_logged_in(secured, tmp_path):
    mailbox, settings = secured
    assert send(settings, tmp_path, "sesame") == {"lead@example.org": ("sent", None)}
    assert len(mailbox.letters) == 1


def test_a_bad_login_or_certificate_is_named_and_nothing_is_sent(secured, tmp_path):
    mailbox, settings = secured
    with pytest.raises(InputError, match="refused the login") as refusal:
        send(settings, tmp_path, "wrong-word")
    assert "wrong-word" not in str(refusal.value)
    with pytest.raises(InputError, match="Set TRIALPACE_SMTP_PASSWORD"):
        send(settings, tmp_path, None)
    with pytest.raises(InputError, match="certificate is not trusted"):
        send(settings.model_copy(update={"ca_file": None}), tmp_path, "sesame")
    assert not mailbox.letters


def test_starttls_never_falls_back_to_plain_text(mailbox, tmp_path):
    with pytest.raises(InputError, match="STARTTLS"):
        send(EmailSettings(host="127.0.0.1", port=mailbox.port), tmp_path, None)
    assert not mailbox.letters


@pytest.mark.parametrize(
    ("machine", "chosen", "expected"),
    [("box", None, "[127.0.0.1]"), ("box.example.org", None, "box.example.org"), ("box", "a.b", "a.b")],
)
def test_the_greeting_gives_a_full_name_or_an_address(
    mailbox, tmp_path, monkeypatch, machine, chosen, expected
):
    monkeypatch.setattr(smtp.socket, "gethostname", lambda: machine)
    send(
        EmailSettings(host="127.0.0.1", port=mailbox.port, security="none", ehlo_name=chosen), tmp_path, None
    )
    assert [letter.greeting for letter in mailbox.letters] == [expected]


def test_the_end_of_data_may_take_ten_minutes(mailbox, tmp_path):
    settings, timeouts = EmailSettings(host="127.0.0.1", port=mailbox.port, security="none"), []
    with closing(MailServer(settings, tmp_path)) as server:
        mailbox.answer = lambda: timeouts.append(server._connection.sock.gettimeout())
        server.send(b"Subject: Hello\r\n\r\nHello\r\n", ["lead@example.org"])
    assert timeouts == [600]


def test_an_authority_without_key_usage_is_trusted(tmp_path):
    """`openssl req -x509` makes such a certificate. The default context of Python 3.13 refuses it."""
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=Private")
    certificate = (
        x509.CertificateBuilder(
            name, name, key.public_key(), 1, dt.datetime(2020, 1, 1), dt.datetime(2099, 1, 1)
        )
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .sign(key, SHA256())
        .public_bytes(Encoding.PEM)
    )
    (tmp_path / "ca.pem").write_bytes(certificate)
    private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    trustme.CA.from_pem(certificate, private).issue_cert("127.0.0.1").configure_cert(context)
    strict = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    strict.verify_flags |= ssl.VERIFY_X509_STRICT
    with mail_server(tls_context=context) as mailbox:
        client = smtplib.SMTP("127.0.0.1", mailbox.port, "a.b")
        with closing(client), pytest.raises(ssl.SSLCertVerificationError, match="key usage"):
            client.starttls(context=strict)
        send(EmailSettings(host="127.0.0.1", port=mailbox.port, ca_file="ca.pem"), tmp_path, None)
    assert len(mailbox.letters) == 1
