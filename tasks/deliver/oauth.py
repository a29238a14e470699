"""Gets access tokens by OAuth's client credentials grant, with a client secret or a certificate."""

import json
import re
import time
from base64 import urlsafe_b64encode
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlencode

import httpx
from authlib.oauth2 import ClientAuth, OAuth2Client
from authlib.oauth2.rfc6749 import OAuth2Token
from authlib.oauth2.rfc7523 import PrivateKeyJWT
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from trialpace.records.errors import InputError
from trialpace.records.settings.portfolio import EmailSettings
from trialpace.tasks import http
from trialpace.tasks.config.secrets import ReadBlock, read_secret, without_secret
from trialpace.tasks.deliver.refusals import read_refusal

SCOPES = {"smtp": "https://outlook.office365.com/.default", "graph": "https://graph.microsoft.com/.default"}
EARLY_SECONDS = 300
"""A token is renewed this long before it expires, so that it outlasts the mail that is being sent."""


@dataclass
class Tokens:
    """Holds one token in memory, and has Authlib fetch another when that one is about to expire."""

    settings: EmailSettings
    ca_file: Path | None
    read_block: ReadBlock | None
    _token: OAuth2Token | None = field(default=None, repr=False)

    @property
    def is_due(self) -> bool:
        return self._token is None or bool(self._token.is_expired(leeway=EARLY_SECONDS))

    def current(self, renew: bool = False) -> str:
        if self._token is None or renew or self.is_due:
            oauth = self.settings.oauth
            assert oauth is not None
            secret = read_secret(oauth.secret, "email.oauth.secret in portfolio.toml", self.read_block)
            client: OAuth2Client[OAuth2Token, httpx.Response] = OAuth2Client(
                _Session(oauth.secret, self.ca_file),
                oauth.client_id,
                secret,
                _signer(secret, oauth.secret) if "-----BEGIN" in secret else "client_secret_post",
                scope=oauth.scope or SCOPES[self.settings.transport],
            )
            self._token = client.fetch_token(oauth.token_url, grant_type="client_credentials")
        return str(self._token["access_token"])


def _signer(pem: str, name: str) -> PrivateKeyJWT:
    """Signs the request as Microsoft Entra asks: by PS256, naming the certificate by its thumbprint."""
    with suppress(ValueError, TypeError):
        key = load_pem_private_key(pem.encode(), password=None)
        for certificate in x509.load_pem_x509_certificates(pem.encode()):
            if isinstance(key, RSAPrivateKey) and certificate.public_key() == key.public_key():
                thumbprint = urlsafe_b64encode(certificate.fingerprint(SHA256())).decode().rstrip("=")
                headers, claims = {"x5t#S256": thumbprint}, {"nbf": int(time.time())}
                return PrivateKeyJWT(claims=claims, headers=headers, alg="PS256", expires_in=600)
    raise InputError(
        f"{name} holds no usable certificate. Put both the certificate and its RSA private key there, as PEM "
        "with its line breaks, and without a passphrase."
    )


@dataclass
class _Session:
    """Carries Authlib's request by `http.request`, which goes to the named server alone."""

    secret_name: str
    ca_file: Path | None

    def post(
        self, url: str, data: Mapping[str, str], headers: dict[str, str], auth: ClientAuth
    ) -> httpx.Response:
        *_, body = auth.prepare("POST", url, headers, urlencode(data))
        # Microsoft wants the client's id also beside a signed assertion.
        form = dict(parse_qsl(body), client_id=str(auth.client_id))
        answer = http.request("POST", url, form=form, headers=headers, ca_file=self.ca_file)
        fields = json_fields(answer)
        if answer.status == 200 and re.fullmatch(r"[!-~]+", str(fields.get("access_token") or "")):
            return httpx.Response(200, json=fields)
        # What follows the description is a trace id and the time, which would make each failure news.
        description = str(fields.get("error_description", "")).partition("Trace ID")[0]
        words = f"{fields.get('error', 'and no token')} {description}"
        words = without_secret(words, form.get("client_secret") or form["client_assertion"])
        refusal = read_refusal("TOKEN", answer.status, words, self.secret_name)
        raise refusal.error("The token server answered", answer.retry_after)


def json_fields(answer: http.Answer) -> dict[str, Any]:
    """Returns the fields of a JSON object, and none for any other answer, such as a proxy's page."""
    with suppress(ValueError):
        if isinstance(fields := json.loads(answer.text), dict):
            return fields
    return {}
