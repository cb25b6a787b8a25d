"""`davgate init` writes files that are closed, run as they are, and replace nothing."""

import json
import os
import pty
import re
import shlex
import socket
import ssl
import stat
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
import trustme
from click.testing import CliRunner
from passlib.apache import HtpasswdFile

from gateway.cli import main
from gateway.config.policy import load_policy
from gateway.config.settings import load_settings
from gateway.policy import Caller, Context
from tests.project.running import SERVE_READY, running
from tests.support.backends import serve
from tests.support.client import Client, basic
from tests.support.gateway import DAVGATE, davgate, htpasswd
from tests.support.peers import Scripted, response
from tests.support.processes import HOST, eventually, free_port, stop
from tests.support.trees import read_tree, write_tree

CONFIG = Path("davgate.yaml")


@pytest.fixture
def backend():
    with Scripted() as backend:
        yield backend


@pytest.fixture
def init(scratch, monkeypatch):
    """Runs the command in an empty folder, where the usual port is one of our own."""
    monkeypatch.chdir(scratch)
    monkeypatch.delenv("DAVGATE_CONFIG", raising=False)
    monkeypatch.setattr("gateway.cli.commands.init.USUAL_PORT", free_port())

    def run(url, *options, stdin=None):
        arguments = ["init", "--backend", url, *map(str, options)]
        return CliRunner().invoke(main, arguments, stdin, catch_exceptions=False)

    return run


def has_password(user, password):
    return HtpasswdFile("users.htpasswd").check_password(user, password)


def test_the_next_steps_work_as_printed(scratch):
    root = write_tree(scratch / "files", {"dav/projects/plan.txt": "plan", "dav/other.txt": "x"})
    folder, port = scratch / "my gateway", free_port()
    with serve("apache-dav", root) as url:
        options = ["--backend", f"{url}/dav/", "--port", port, "-c", "my gateway/davgate.yaml"]
        said = davgate("init", *options, cwd=scratch, check=True).stdout
        assert "apache, speaking WebDAV" in said
        steps = map(shlex.split, re.findall(r"^ {7}(\S.*)", said, re.MULTILINE))
        start, [console], add_user, doctor = steps

        with running(start, scratch, SERVE_READY) as gateway:
            assert console == f"{gateway.url}/.davgate/" == f"http://{HOST}:{port}/.davgate/"
            password = re.search(r"shown only now: (\w+)", said)[1]
            admin = Client(gateway.url, {"Authorization": basic("admin", password)})
            assert admin.propfind("/").names == {"projects", "other.txt"}
            assert admin.put("/new.txt", "new").status == 201
            assert Client(gateway.url).get("/other.txt").status == 401

            typed = [*add_user, "--password-stdin"]
            subprocess.run(typed, cwd=scratch, input=b"ana's own\n", check=True)
            ana = Client(gateway.url, {"Authorization": basic("ana", "ana's own")})
            eventually(lambda: ana.get("/projects/plan.txt").status == 404, "a login with no rule")
            assert ana.put("/projects/new.txt", "new").status == 403

            uncomment(folder / "policy.yaml")
            eventually(lambda: ana.get("/projects/plan.txt").body == b"plan", "the sample rules")
            assert ana.get("/other.txt").status == 404
            assert not re.findall(".*(?:WARNING|ERROR).*", gateway.output)
        logs = davgate("logs", "--user", "admin", "--path", "/new.txt", cwd=folder, check=True)
        assert "PUT" in logs.stdout
        assert "apache" in subprocess.check_output(doctor, cwd=scratch, text=True)
    assert password not in gateway.output + "".join(map(Path.read_text, folder.glob("*.*")))


def uncomment(path):
    """As the files say: remove each # that no space follows."""
    path.write_text(re.sub(r"(?m)^( *)#(?=\S)", r"\1", path.read_text()))


def test_what_is_written_passes_check_and_so_does_every_sample_line(init):
    assert init(f"https://{HOST}:{free_port()}/").exit_code == 0
    as_written = CliRunner().invoke(main, ["check"])
    assert as_written.exit_code == 0, as_written.output
    assert " 0 warnings" in as_written.output

    authority = trustme.CA()
    certificate = authority.issue_cert(HOST)
    authority.cert_pem.write_to_path("ca.pem")
    certificate.cert_chain_pems[0].write_to_path("cert.pem")
    certificate.private_key_pem.write_to_path("key.pem")
    Path("backend.password").write_text("secret")
    Path("groups.txt").write_text("staff: admin\n")
    uncomment(CONFIG)
    uncomment(Path("policy.yaml"))
    uncommented = CliRunner().invoke(main, ["check"])
    assert uncommented.exit_code == 0, uncommented.output
    assert load_settings(CONFIG).workers == 2


@pytest.mark.parametrize(
    "taken", ["davgate.yaml", "policy.yaml", "users.htpasswd", "backend.password", "state/"]
)
def test_nothing_is_overwritten(init, scratch, backend, taken):
    before = {taken: None if taken.endswith("/") else b"mine"}
    write_tree(scratch, before)
    result = init(backend.url)
    assert result.exit_code == 2
    assert f"already there: {taken.rstrip('/')}" in result.stderr
    assert read_tree(scratch) == before


def test_a_dangling_link_is_not_written_through(init, scratch, backend):
    (scratch / "policy.yaml").symlink_to("elsewhere")
    assert init(backend.url).exit_code == 2
    assert [path.name for path in scratch.iterdir()] == ["policy.yaml"]


@pytest.mark.parametrize(
    ("url", "options", "stdin", "complaint"),
    [
        ("{host}", [], None, "http:// or https://"),
        ("ftp://me:hunter2@{host}/", [], None, "http:// or https://"),
        ("http://me:hunter2@{host}/?x=1", [], None, "plain path"),
        ("http://me:hunter2/x@{host}/", [], None, "%2F"),
        ("http://:hunter2@{host}/", [], None, "no usable name"),
        ("http://me:hunter2%0A@{host}/", [], None, "control character"),
        ("http://me@{host}/", [], None, "no password"),
        ("http://{host}/", ["--port", "{port}"], None, "is the backend's"),
        ("http://{host}/", ["--user", "a:b"], None, "cannot be a user name"),
        ("http://{host}/", ["--user", ""], None, "cannot be a user name"),
        ("http://{host}/", ["--password-stdin"], "\n", "no password"),
        ("http://{host}/", ["--password-stdin"], "hunter2" * 11, "longer than"),
        ("http://{host}/", ["--ca-file", __file__], None, "cannot be read as a certificate"),
        ("http://{host}/", ["-c", "new/policy.yaml"], None, "cannot be called"),
        ("http://{host}/", ["-c", f"{__file__}/davgate.yaml"], None, "cannot write"),
    ],
)
def test_a_mistake_is_explained_and_leaves_nothing(
    init, scratch, backend, url, options, stdin, complaint
):
    places = {"host": f"{HOST}:{backend.port}", "port": backend.port}
    arguments = [word.format(**places) for word in (url, "-c", "new/deep/davgate.yaml", *options)]
    result = init(*arguments, stdin=stdin)
    assert result.exit_code == 2
    assert complaint in result.stderr
    assert "hunter2" not in result.output
    assert (list(scratch.iterdir()), backend.requests) == ([], [])


def test_a_login_in_the_url_moves_to_a_private_file(init, backend):
    result = init(f"http://CORP%5Cme:hunter2%2F%23$x@{HOST}:{backend.port}/")
    assert result.exit_code == 0
    assert "hunter2" not in result.output + CONFIG.read_text()
    # The first request learns which scheme the backend wants, lest it be Digest.
    logins = {request.headers["Authorization"] for request in backend.requests[1:]}
    assert logins == {basic("CORP\\me", "hunter2/#$x")}
    assert backend.writes == []
    for private in ("backend.password", "users.htpasswd"):
        assert stat.S_IMODE(Path(private).stat().st_mode) == 0o600


@pytest.mark.parametrize("user", ["everyone", "no", "ana", "Zoë O'Neil", "ana@example.com", "*"])
def test_the_first_user_is_one_user_whatever_the_name(init, backend, user):
    result = init(backend.url, "--user", user, "--password-stdin", stdin="\ufeffmy own\r\n")
    assert result.exit_code == 0, result.output
    assert has_password(user, "my own")
    assert "my own" not in result.output
    assert f"user add {user}\n" not in result.stdout
    policy = load_policy(Path("policy.yaml"))
    admins = [policy.view(Caller(name), Context()).admin for name in (user, "other", None)]
    assert admins == [True, False, False]


def test_apaches_files_are_used_where_they_are(init, scratch, backend):
    theirs = {
        "apache/users": htpasswd({"ana": "a", "ben": "b"}).encode(),
        "apache/groups": "staff: ana ben\r\n".encode("utf-16"),
    }
    write_tree(scratch, theirs)
    files = ["--htpasswd", "apache/users", "--htgroup", "apache/groups", "-c", "site/davgate.yaml"]
    for options, complaint in [
        ([], "has no user 'admin'"),
        (["--user", "anna"], "did you mean 'ana'?"),
        (["--user", "ana", "--password-stdin"], "already has a password"),
        (["--user", "ana", "--htgroup", "apache/users"], "apache/users:1: "),
    ]:
        result = init(backend.url, *files, *options)
        assert (result.exit_code, complaint in result.stderr) == (2, True), result.output
        assert not (scratch / "site").exists()
    made = json.loads(init(backend.url, *files, "--user", "ana", "--json").stdout)
    assert (made["files"], made["password"]) == (["site/davgate.yaml", "site/policy.yaml"], None)
    assert theirs.items() <= read_tree(scratch).items()
    shown = CliRunner().invoke(main, ["user", "show", "ben", "-c", "site/davgate.yaml", "--json"])
    assert [group["name"] for group in json.loads(shown.stdout)["groups"]] == ["staff"]


def test_a_password_file_may_have_the_usual_name(init, backend):
    Path("users.htpasswd").write_text(htpasswd({"admin": "theirs"}))
    assert init(backend.url, "--htpasswd", "users.htpasswd").exit_code == 0
    assert has_password("admin", "theirs")
    assert 'htpasswd: "./users.htpasswd"' in CONFIG.read_text()


def test_an_unusable_backend_is_a_warning(init, backend):
    dead = init(f"http://{HOST}:{free_port()}/", "-c", "dead/davgate.yaml")
    assert (dead.exit_code, "cannot be used yet" in dead.stderr) == (0, True)
    for method in ("OPTIONS", "HEAD", "PROPFIND"):
        backend.on(method, "/", response(401, "", {"WWW-Authenticate": "Basic"}))
    closed = init(backend.url, "-c", "closed/davgate.yaml")
    assert (closed.exit_code, "it asks for a login" in closed.stderr) == (0, True)


def test_a_folder_that_the_backend_lacks_is_a_warning(init, scratch):
    with serve("apache-dav", write_tree(scratch / "files", {"empty/a.txt": "a"})) as url:
        (scratch / "files/empty/a.txt").unlink()
        absent = init(f"{url.rstrip('/')}/mistyped/", "-c", "absent/davgate.yaml")
        empty = init(f"{url.rstrip('/')}/empty/", "-c", "empty/davgate.yaml")
    assert "cannot be used yet: its root gives 404" in absent.stderr
    assert "The backend answers" not in absent.stdout
    assert "The backend answers: apache" in empty.stdout


def test_a_private_authority_is_found_from_another_folder(init):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(HOST).configure_cert(context)
    authority.cert_pem.write_to_path("ca.pem")
    with Scripted(context) as backend:
        result = init(backend.url, "--ca-file", "ca.pem", "-c", "sub/davgate.yaml")
    assert "The backend answers" in result.stdout, result.output


@pytest.mark.parametrize("by", ["another program", "a backend that is stopped"])
def test_a_port_that_is_taken_is_passed_over(init, backend, monkeypatch, by):
    usual = free_port()
    monkeypatch.setattr("gateway.cli.commands.init.USUAL_PORT", usual)
    if by == "another program":
        with socket.create_server((HOST, usual)):
            init(backend.url)
    else:
        init(f"http://{HOST}:{usual}/")
    assert load_settings(CONFIG).listen.port > usual


def test_on_a_terminal_passwords_are_asked_for_and_not_shown(scratch, backend, monkeypatch):
    monkeypatch.chdir(scratch)
    ours, theirs = pty.openpty()
    url = f"http://me@{HOST}:{backend.port}/"
    command = [*DAVGATE, "init", "--backend", url, "--port", str(free_port())]
    process = subprocess.Popen(command, preexec_fn=lambda: os.login_tty(theirs))
    os.close(theirs)
    screen = b""
    try:
        for prompt, typed in [
            (b"at the backend: ", b"hunter1"),
            (b"generate one): ", b"hunter2"),
            (b"Again: ", b"hunter-2"),
            (b"generate one): ", b"hunter3"),
            (b"Again: ", b"hunter3"),
        ]:
            screen += os.read(ours, 1)
            while not screen.endswith(prompt):
                screen += os.read(ours, 1)
            os.write(ours, typed + b"\n")
        with suppress(OSError):  # how Linux says that the other end has closed
            while more := os.read(ours, 4096):
                screen += more
        assert process.wait(60) == 0
    finally:
        stop(process)
        os.close(ours)
    assert b"The two differ" in screen
    assert b"hunter" not in screen
    assert has_password("admin", "hunter3")
    assert Path("backend.password").read_text() == "hunter1"
