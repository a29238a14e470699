"""Fetching files: from a real SFTP server, from moto's S3, from a web server and from a folder."""

import asyncio
import datetime as dt
import errno
import logging
import shutil
import sys
import time
from email.utils import format_datetime
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import pytest

from tests.sources.conftest import put
from tests.sources.servers import SECRET, dead_port, known_host, sftp_server, web_server
from tests.support.portfolios import DAY, configure, day, export_text
from trialpace.records.errors import InputError
from trialpace.tasks.sources.kinds import files
from trialpace.tasks.sources.state import state_file


def name(ago=0):
    return f"export_{day(ago)}.csv"


def publish(folder, *agos):
    for ago in agos:
        put(folder / name(ago), export_text(ago), day(ago))


def test_only_what_is_new_and_whole_is_downloaded(study, sftp):
    publish(sftp.root / "out", 2, 1)
    for other in (f"{name()}.part", f".{name()}", "README.txt", "old/export.csv"):
        put(sftp.root / "out" / other, "x", DAY)
    study.over_sftp(sftp, "/out/")
    assert study.fetch().problem is None
    assert study.inbox() == [name(2), name(1)]
    assert (study.path / "inbox" / name(1)).read_text() == export_text(1)

    (study.path / "inbox" / name(2)).unlink()
    publish(sftp.root / "out", 0)
    sftp.opened.clear()
    study.fetch()
    assert (sftp.opened, study.inbox()) == ([f"/out/{name()}"], [name(1), name()])


@pytest.mark.parametrize("trusted", ["another key", "another host", "nothing", "no file", "no setting"])
def test_no_password_is_sent_to_a_server_whose_key_is_not_known(study, sftp, trusted):
    publish(sftp.root / "out", 0)
    study.over_sftp(sftp)
    file, elsewhere = study.path / "known_hosts", sftp.known_host.replace("127.0.0.1", "example.org")
    file.write_text({"another key": known_host(sftp.port), "another host": elsewhere}.get(trusted, ""))
    if trusted == "no file":
        file.unlink()
    if trusted == "no setting":
        study.source(sftp.url(), 'options = { known_hosts = "" }')
    problem = study.fetch().problem
    assert "host key" in problem
    assert f"ssh-keyscan -p {sftp.port} 127.0.0.1" in problem
    assert (sftp.passwords, study.inbox()) == ([], [])


@pytest.mark.parametrize("key_is_in", ["the secret", "a file", "the home folder"])
def test_a_private_key_logs_in_with_the_users_own_known_hosts(study, sftp, tmp_path, monkeypatch, key_is_in):
    publish(sftp.root / "out", 0)
    put(tmp_path / "home/.ssh/known_hosts", sftp.known_host, DAY)
    if key_is_in == "the secret":
        monkeypatch.setenv("ALPHA_SECRET", sftp.client_key.export_private_key().decode())
        study.source(sftp.url())
    elif key_is_in == "a file":
        sftp.client_key.write_private_key(study.path / "key", "pkcs8-pem", SECRET)
        study.source(sftp.url(), 'options = { client_keys = "key" }')
    else:
        sftp.client_key.write_private_key(tmp_path / "home/.ssh/id_ed25519")
        study.source(sftp.url(), secret=None)
    assert study.fetch().problem is None
    assert (sftp.passwords, study.inbox()) == ([], [name()])


def test_a_refused_password_is_tried_once(study, sftp, monkeypatch):
    monkeypatch.setenv("ALPHA_SECRET", "expired")
    assert "refused the login" in study.over_sftp(sftp).fetch().problem
    assert set(sftp.passwords) == {"expired"}
    assert len(sftp.passwords) <= 2  # Once for each of SSH's two ways to ask for it.


def test_a_wrong_path_fails_but_a_folder_that_was_cleared_does_not(study, sftp):
    assert "no such folder" in study.over_sftp(sftp, "/otu/*.csv").fetch().problem
    assert "No file matches" in study.over_sftp(sftp).fetch().problem
    assert study.over_sftp(sftp, before='state = "planned"').fetch().problem is None
    publish(sftp.root / "out", 0)
    study.over_sftp(sftp).fetch()
    (sftp.root / "out" / name()).unlink()
    assert study.fetch().problem is None


@pytest.mark.parametrize(("listening", "words"), [(False, "cannot be reached"), (True, "did not answer")])
def test_a_dead_sftp_server_is_given_up(study, listening, words):
    with dead_port(listening) as port:
        study.source(
            f"sftp://trial@127.0.0.1:{port}/*",
            known_hosts="known_hosts",
            timeout_seconds=0.3 if listening else 60,
        )
        (study.path / "known_hosts").write_text(known_host(port))
        fetched = study.fetch()
    assert words in fetched.problem
    assert fetched.no_answer


def test_a_download_that_stalls_leaves_nothing_in_the_inbox(study, sftp):
    publish(sftp.root / "out", 0)
    sftp.on_read = lambda: asyncio.sleep(3600)
    assert "did not answer" in study.over_sftp(sftp, timeout_seconds=0.5).fetch().problem
    assert study.inbox() == []


def test_a_file_that_grows_during_its_download_is_read_again(study, sftp):
    put(sftp.root / "out" / name(), export_text(9), DAY)

    async def grow():
        sftp.on_read = None
        put(sftp.root / "out" / name(), export_text(), DAY)

    sftp.on_read = grow
    assert study.over_sftp(sftp).fetch().problem is None
    assert (len(sftp.opened), (study.path / "inbox" / name()).read_text()) == (2, export_text())


@pytest.fixture
def share(tmp_path, study):
    study.source(tmp_path / "share" / "**", secret=None)
    return tmp_path / "share"


@pytest.mark.parametrize(
    ("settle", "ahead", "grows", "taken"),
    [(20, 0, False, 1), (20, 0, True, 0), (20, 9999, False, 1), (600, 0, False, 0)],
)
def test_a_young_file_is_taken_once_it_has_stayed_the_same(
    study, share, monkeypatch, settle, ahead, grows, taken
):
    (study.root / "portfolio.toml").write_text(f"[inbox]\nsettle_seconds = {settle}")
    made, clock = dt.datetime.now(dt.UTC) + dt.timedelta(seconds=ahead), [time.time() + 1]
    put(share / name(), export_text(5), made)

    def sleep(seconds):
        clock[0] += seconds + 0.001
        if grows:
            put(share / name(), export_text(), made)

    monkeypatch.setattr(
        files, "time", SimpleNamespace(time=lambda: clock[0], sleep=sleep, monotonic=time.monotonic)
    )
    assert study.fetch().problem is None
    assert len(study.inbox()) == taken


def test_a_file_without_a_date_is_named_for_its_own_and_touching_it_makes_no_new_export(study, share):
    put(share / "export.csv", export_text(9), day(9))
    study.fetch()
    put(share / "export.csv", export_text(9), day(5))
    study.fetch()
    put(share / "export.csv", export_text(3), day(3))
    study.fetch()
    put(share / str(day(7)) / "export.csv", export_text(7), DAY)
    study.fetch()
    assert study.inbox() == [f"export_{day(9)}T120000.csv", name(7), f"export_{day(3)}T120000.csv"]


def test_the_date_inside_a_file_outweighs_the_day_it_was_copied(study, share):
    odm = """<ODM xmlns="http://www.cdisc.org/ns/odm/v1.3" FileType="Snapshot"
    CreationDateTime="2026-03-31T08:30:00">
    <ClinicalData><SubjectData SubjectKey="1"><StudyEventData><FormData><ItemGroupData>
    <ItemData ItemOID="RANDDT" Value="2026-03-01"/></ItemGroupData></FormData></StudyEventData></SubjectData>
    </ClinicalData></ODM>"""
    put(share / "study.xml", odm, dt.date(2026, 6, 1))
    study.fetch()
    assert study.inbox() == ["study_2026-03-31T083000.xml"]


def test_parts_that_are_overwritten_in_place_are_taken_together(study, share):
    now = dt.datetime.now(dt.UTC).replace(microsecond=0)
    put(share / "dm.csv", "a", day(2))
    put(share / "ds.csv", "b", day(1))
    study.fetch()
    first = [f"{part}_{day(1)}T120000.csv" for part in ("dm", "ds")]
    assert study.inbox() == first
    put(share / "dm.csv", "a2", now)
    assert (study.fetch().problem, study.inbox()) == (None, first)
    put(share / "dm.csv", "a2", now - dt.timedelta(hours=2))
    assert "ds.csv is still that of the last export" in study.fetch().problem
    put(share / "ds.csv", "b", now)
    assert [path.name for path in study.fetch().files] == [
        f"{part}_{now:%Y-%m-%dT%H%M%S}.csv" for part in ("dm", "ds")
    ]


def test_a_correction_replaces_its_file_and_the_old_one_is_kept(study, share):
    publish(share, 0)
    study.fetch()
    state_file(study.folder).unlink()
    assert study.fetch().files == ()
    put(share / name(), export_text(without=1), DAY)
    study.fetch()
    kept = sorted((study.path / "inbox").rglob(name()), key=lambda path: len(path.parts))
    assert [path.read_text() for path in kept] == [export_text(without=1), export_text()]


def test_two_folders_with_one_name_are_refused(study, share):
    publish(share / "north", 0)
    publish(share / "south", 0)
    assert "Two folders" in study.fetch().problem


@pytest.mark.parametrize(
    ("large", "incremental", "taken", "fails"),
    [(0, False, [], True), (1, False, [2, 0], False), (1, True, [2], True)],
)
def test_a_file_over_the_limit_leaves_no_gap_and_no_old_export_as_the_latest(
    study, share, monkeypatch, large, incremental, taken, fails
):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 5000)
    study.source(share, before=f"[export]\nincremental = {str(incremental).lower()}", secret=None)
    publish(share, 2, 1, 0)
    put(share / name(large), "x" * 5001, day(large))
    fetched = study.fetch()
    assert "larger than the limit" in (fetched.problem if fails else fetched.findings[0].message)
    assert (bool(fetched.problem), study.inbox()) == (fails, [name(ago) for ago in taken])


def test_a_bucket_is_read_with_the_key_that_is_named(study, caplog, monkeypatch):
    import boto3
    from moto.server import ThreadedMotoServer

    caplog.set_level(logging.INFO)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy", "region_name": "us-east-1"}
        s3 = boto3.client("s3", endpoint_url=endpoint, **keys)
        s3.create_bucket(Bucket="trials")
        options = f'options = {{ endpoint_url = "{endpoint}", region = "us-east-1" }}'
        study.source("s3://dummy@trials/out/export_*.csv", options)
        assert "No file matches" in study.fetch().problem
        for ago in (1, 0):
            s3.put_object(Bucket="trials", Key=f"out/{name(ago)}", Body=export_text(ago))
            s3.put_object(Bucket="trials", Key="out/other.csv", Body="x")
            assert [path.read_text() for path in study.fetch().files] == [export_text(ago)]
        for variable, value in (keys | {"aws_endpoint_url": endpoint}).items():
            monkeypatch.setenv(variable.upper(), value)
        for secret in (None, "ALPHA_SECRET"):
            assert "has 2 exports" in study.source("s3://trials/out/e*", secret=secret).check()
    finally:
        server.stop()
    assert SECRET not in caplog.text


@pytest.mark.parametrize("path", ["out/", "out", "out/*.csv", "out/export_*", f"out/{name()}"])
def test_a_key_that_is_limited_to_one_prefix_is_enough(study, path):
    key, text = f"out/{name()}", export_text()
    made = dt.datetime.combine(day(1), dt.time(12), dt.UTC)

    def answer(seen):
        url = urlsplit(seen.path)
        prefix = parse_qs(url.query).get("prefix", [""])[0]
        if url.path == f"/trials/{key}":
            return 200, text, {"Last-Modified": format_datetime(made, usegmt=True), "ETag": "a"}
        if not prefix.startswith("out/"):
            return 403, "<Error><Code>AccessDenied</Code><Message>No</Message></Error>"
        listed = f"<Key>{key}</Key><Size>{len(text)}</Size><LastModified>{made.isoformat()}</LastModified>"
        return 200, f"<ListBucketResult><Contents>{listed}</Contents></ListBucketResult>"

    with web_server(answer) as web:
        study.source(f"s3://dummy@trials/{path}", f'options = {{ endpoint_url = "{web.url}" }}')
        assert (study.fetch().problem, study.inbox()) == (None, [name()])


def test_a_refused_key_is_not_taken_for_an_empty_bucket(study):
    denied = "<Error><Code>InvalidAccessKeyId</Code><Message>No</Message></Error>"
    with web_server(lambda _: (403, denied)) as web:
        study.source("s3://KEYID@trials/out/*.csv", f'options = {{ endpoint_url = "{web.url}" }}')
        assert "Access is denied" in study.fetch().problem
    assert "Credential=KEYID/" in web.seen[0].headers["Authorization"]


def test_another_back_end_of_fsspec_needs_no_code(study):
    import fsspec

    memory = fsspec.filesystem("memory")
    memory.pipe(f"/sources/{name()}", export_text().encode())
    try:
        assert study.source("memory://sources/export_????-*.csv", secret=None).fetch().problem is None
    finally:
        memory.rm("/sources", recursive=True)
    assert study.inbox() == [name()]


def test_a_file_on_a_web_server_keeps_its_date(study):
    made = format_datetime(dt.datetime.combine(day(3), dt.time(12), dt.UTC), usegmt=True)
    with web_server(lambda _: (200, export_text(3), {"Last-Modified": made})) as web:
        study.source(f"{web.url}/export.csv").fetch()
        web.answer = lambda _: (200, export_text())
        assert "Last-Modified" in study.fetch().problem
    assert web.seen[0].headers["Authorization"] == f"Bearer {SECRET}"
    assert study.inbox() == [f"export_{day(3)}T120000.csv"]


def test_what_is_missing_is_named(study, sftp, monkeypatch):
    assert "Use one of: files, rave, redcap" in study.source("out", kind="castor").fetch().problem
    assert "no protocol called stfp" in study.source("stfp://127.0.0.1/out").fetch().problem
    assert "variable NOT_SET" in study.over_sftp(sftp, secret="NOT_SET").fetch().problem
    monkeypatch.setitem(sys.modules, "sshfs", None)
    assert "Install trialpace[sftp]" in study.over_sftp(sftp).fetch().problem


def test_a_check_reads_no_file_and_writes_none(study, sftp):
    configure(study.over_sftp(sftp).root)
    before = sorted(study.root.rglob("*"))
    with pytest.raises(InputError, match="No file matches"):
        study.check()
    publish(sftp.root / "out", 1, 0)
    assert study.check().endswith(f"/out/* has 2 exports, of which the newest is {name()}.")
    assert (sorted(study.root.rglob("*")), sftp.opened) == (before, [])
    with web_server(lambda _: (200, export_text())) as web:
        assert name() in study.source(f"{web.url}/{name()}").check()
    assert [one.method for one in web.seen] == ["HEAD"]


@pytest.mark.parametrize("path", ["/out/*", "/out/export.csv"])
@pytest.mark.parametrize(
    "use_up", [Path.unlink, lambda file: file.write_text("")], ids=["removed", "emptied"]
)
def test_a_file_that_reading_uses_up_is_kept(study, sftp, path, use_up):
    put(sftp.root / "out/export.csv", export_text(), day(1))
    sftp.on_close = use_up
    fetched = study.over_sftp(sftp, path).fetch()
    assert (fetched.problem, [file.read_text() for file in fetched.files]) == (None, [export_text()])
    (sftp.root / "out/export.csv").unlink(missing_ok=True)
    assert study.fetch().problem is None


@pytest.mark.parametrize("date", ["", f"_{day(1)}"])
def test_a_part_that_was_used_up_waits_for_the_rest_of_its_export(study, sftp, date):
    for part in ("dm", "ds"):
        put(sftp.root / f"out/{part}{date}.csv", part, day(1))

    async def fail_on_the_second():
        if "ds" in sftp.opened[-1]:
            raise OSError(errno.EIO, "Input/output error")

    sftp.on_close, sftp.on_read = lambda file: "dm" in file.name and file.unlink(), fail_on_the_second
    assert (bool(study.over_sftp(sftp).fetch().problem), study.inbox()) == (True, [])
    sftp.on_read = None
    assert [file.read_text() for file in study.fetch().files] == ["dm", "ds"]
    assert not list((study.root / ".trialpace/downloads").iterdir())


@pytest.mark.parametrize(
    "path", ["/~/*.csv", "/~/", "/~", "/~/**/*.csv", f"/~/{name()}", "/~/out", "/~/o*/*"]
)
def test_openssh_finds_the_files_at_home(study, tmp_path, path):
    program = shutil.which("sftp-server", path="/usr/lib/openssh:/usr/libexec/openssh:/usr/libexec")
    if not program:
        pytest.skip("OpenSSH's sftp-server is missing (on Debian: apt-get install openssh-sftp-server)")
    with sftp_server(tmp_path / "server", program) as sftp:
        publish(sftp.root / ("out" if "/o" in path else ""), 0)
        assert (study.over_sftp(sftp, path).fetch().problem, study.inbox()) == (None, [name()])
