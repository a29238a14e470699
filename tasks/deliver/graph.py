"""Sends mail through Microsoft Graph's sendMail, as the same MIME message that SMTP would carry."""

from base64 import b64encode
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

from trialpace.records.errors import InputError
from trialpace.records.settings.portfolio import EmailSettings
from trialpace.tasks import http
from trialpace.tasks.config.secrets import ReadBlock, without_secret
from trialpace.tasks.deliver.oauth import Tokens, json_fields
from trialpace.tasks.deliver.outbox import addressed
from trialpace.tasks.deliver.refusals import IN_DOUBT, Delivery, read_refusal
from trialpace.tasks.retries import TryAgain

TIMEOUT_SECONDS = 300


class GraphServer:
    """Stands in for an SMTP server. Graph keeps no connection, so there is nothing to close."""

    def __init__(self, settings: EmailSettings, folder: Path, read_block: ReadBlock | None = None) -> None:
        self._ca_file = folder / settings.ca_file if settings.ca_file else None
        self.settings, self._tokens = settings, Tokens(settings, self._ca_file, read_block)
        self.name = f"Microsoft Graph at {settings.host}"

    def log_in(self) -> str:
        """Fetches a token, and says what that shows."""
        self._tokens.current()
        return "The OAuth login works. Only a test mail shows whether Microsoft Graph lets it send."

    def send(self, message: bytes, recipients: Sequence[str]) -> dict[str, Delivery]:
        """Sends a message that is addressed to the recipients, and returns what became of it for each."""
        delivery = self._submit(message)
        if delivery.state != "refused" or len(recipients) == 1:
            return dict.fromkeys(recipients, delivery)
        # One bad address fails the whole message, and Graph need not say which.
        deliveries: dict[str, Delivery] = {}
        try:
            for recipient in recipients:
                deliveries[recipient] = self._submit(addressed(message, self.settings.sender, [recipient]))
        except InputError as error:  # Some have their copy, so the whole must not be tried again.
            return dict.fromkeys(recipients, Delivery("pending", str(error).rstrip("."))) | deliveries
        return deliveries

    def close(self) -> None:
        pass

    def _submit(self, message: bytes) -> Delivery:
        settings = self.settings
        server = f"{'http' if settings.security == 'none' else 'https'}://{settings.host}"
        user = quote(settings.login, safe="@")
        url = f"{server}{f':{settings.port}' if settings.port else ''}/v1.0/users/{user}/sendMail"
        for renew in (False, True):
            token = self._tokens.current(renew)
            headers = {"Authorization": f"Bearer {token}", "Content-Type": "text/plain"}
            try:
                answer = http.request(
                    "POST",
                    url,
                    content=b64encode(message),
                    headers=headers,
                    timeout=TIMEOUT_SECONDS,
                    ca_file=self._ca_file,
                )
            except http.Unreachable:
                raise
            except TryAgain as lost:
                return Delivery("pending", f"{lost} {IN_DOUBT}")
            if answer.status != 401:
                break
        if answer.status == 202:
            return Delivery("sent")
        error = json_fields(answer).get("error")
        words = f"{error.get('code', '')} {error.get('message', '')}" if isinstance(error, dict) else ""
        refusal = read_refusal("GRAPH", answer.status, without_secret(words, token))
        if refusal.concerns_all_mail:
            raise refusal.error(f"{self.name}: it answered", answer.retry_after)
        return refusal.delivery
