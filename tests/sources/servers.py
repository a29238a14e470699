"""Servers on loopback: real ones for SFTP and S3, and stand-ins for REDCap and Rave."""

import asyncio
import csv
import io
import json
import os
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl

import asyncssh

SECRET = "s3cr3t/Pa55+w0rd"


@dataclass
class Seen:
    method: str
    path: str
    headers: dict
    form: dict
    body: str


@dataclass
class Web:
    """`answer` takes a request, and gives (status, body) or (status, body, headers)."""

    answer: object
    url: str = ""
    seen: list = field(default_factory=list)


@contextmanager
def web_server(answer, tls=None):
    web = Web(answer)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            sent = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
            web.seen.append(Seen(self.command, self.path, dict(self.headers), dict(parse_qsl(sent)), sent))
            status, body, headers = (*web.answer(web.seen[-1]), {})[:3]
            body = body.encode() if isinstance(body, str) else body
            with suppress(ConnectionError):
                self.send_response(status)
                for name, value in ({"Content-Length": len(body)} | headers).items():
                    self.send_header(name, str(value))
                self.end_headers()
                self.wfile.write(b"" if self.command == "HEAD" else body)

        do_POST = do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        web.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield web
        finally:
            server.shutdown()


@contextmanager
def dead_port(listening=False):
    """A port of our own that refuses connections or, if it listens, takes them and says nothing."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if listening:
            held.listen(50)
        yield held.getsockname()[1]


def numbered(form, name):
    return [value for key, value in form.items() if key.startswith(f"{name}[")]


@dataclass
class Redcap:
    """Answers as REDCap does from a table of all its data, less the `forbidden` columns."""

    table: str
    forbidden: tuple = ()
    choices: dict = field(default_factory=dict)
    """By field, its codes and labels as a data dictionary writes them."""
    next_name: str | None = "31"

    def __call__(self, seen):
        if seen.form.get("token") != SECRET:
            return 403, '{"error":"You do not have permissions to use the API"}'
        header, *rows = csv.reader(io.StringIO(self.table))
        if seen.form["content"] == "generateNextRecordName":
            return (200, self.next_name) if self.next_name else (400, '{"error":"Not valid"}')
        if seen.form["content"] == "metadata":
            names = [name for name in header if not name.startswith("redcap_") and "_complete" not in name]
            return 200, json.dumps([self.entry(name) for name in names])
        fields, records = numbered(seen.form, "fields"), numbered(seen.form, "records")
        given = [name for name in header if not fields or name in fields or name.startswith("redcap_")]
        columns = [header.index(name) for name in given if name not in self.forbidden]
        text = io.StringIO()
        chosen = [row for row in rows if not records or row[0] in records]
        csv.writer(text).writerows([row[at] for at in columns] for row in [header, *chosen])
        return 200, text.getvalue() if rows else "\n"

    def entry(self, name):
        is_date = name.endswith(("_on", "_dt", "_date"))
        choices = self.choices.get(name, "")
        return {
            "field_name": name,
            "form_name": "visit",
            "field_type": "radio" if "," in choices else choices or "text",
            "select_choices_or_calculations": choices,
            "text_validation_type_or_show_slider_number": "date_ymd" if is_date else "",
        }


@dataclass
class Sftp:
    root: Path
    port: int = 0
    known_host: str = ""
    passwords: list = field(default_factory=list)
    """Those that clients have sent."""
    opened: list = field(default_factory=list)
    on_read: object = None
    """Is awaited before each read."""
    on_close: object = None
    """Is called with the path of each file that a client closes."""
    client_key: object = field(default_factory=lambda: asyncssh.generate_private_key("ssh-ed25519"))

    def url(self, path="/out/*"):
        return f"sftp://trial@127.0.0.1:{self.port}{path}"


def known_host(port, key=None):
    public = (key or asyncssh.generate_private_key("ssh-ed25519")).export_public_key().decode()
    return f"[127.0.0.1]:{port} {public}"


class _Program(asyncssh.SSHServerSession):
    """Connects a session to a program, as sshd does for a subsystem."""

    def __init__(self, program, home):
        self.process = subprocess.Popen([program], cwd=home, stdin=-1, stdout=-1, bufsize=0)

    def connection_made(self, channel):
        output = self.process.stdout
        asyncio.get_running_loop().add_reader(output, lambda: channel.write(output.read(1 << 16)))

    def subsystem_requested(self, name):
        return name == "sftp"

    def data_received(self, data, kind):
        self.process.stdin.write(data)

    def connection_lost(self, error):
        asyncio.get_running_loop().remove_reader(self.process.stdout)
        self.process.communicate()


@contextmanager
def sftp_server(root, program=None):
    """Serves `root` with asyncssh or, behind the same login, with OpenSSH's `program` sftp-server."""
    (root / "out").mkdir(parents=True)
    sftp, host_key = Sftp(root), asyncssh.generate_private_key("ssh-ed25519")

    class Logins(asyncssh.SSHServer):
        def password_auth_supported(self):
            return True

        public_key_auth_supported = password_auth_supported

        def validate_password(self, username, password):
            sftp.passwords.append(password)
            return (username, password) == ("trial", SECRET)

        def session_requested(self):
            return _Program(program, root) if program else super().session_requested()

        def validate_public_key(self, username, key):
            return key == sftp.client_key.convert_to_public()

    class Files(asyncssh.SFTPServer):
        def __init__(self, channel):
            super().__init__(channel, chroot=os.fsencode(root))

        def open(self, path, *more):
            sftp.opened.append(os.fsdecode(path))
            return super().open(path, *more)

        def close(self, file):
            super().close(file)
            if sftp.on_close:
                sftp.on_close(Path(os.fsdecode(file.name)))

        async def read(self, *arguments):
            if sftp.on_read:
                await sftp.on_read()
            return super().read(*arguments)

    async def serve():
        stop = asyncio.Event()
        options = {"server_host_keys": [host_key], "gss_host": None, "encoding": None}
        options |= {} if program else {"sftp_factory": Files}
        server = await asyncssh.create_server(Logins, "127.0.0.1", 0, **options)
        sftp.port, loop = server.get_port(), asyncio.get_running_loop()
        sftp.known_host = known_host(sftp.port, host_key)
        stops.append(lambda: loop.call_soon_threadsafe(stop.set))
        started.set()
        await stop.wait()
        server.close()

    stops, started = [], threading.Event()
    thread = threading.Thread(target=asyncio.run, args=(serve(),), daemon=True)
    thread.start()
    assert started.wait(60)
    try:
        yield sftp
    finally:
        stops[0]()
        thread.join(10)
