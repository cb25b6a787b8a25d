"""`davgate doctor` on real servers."""

import json
import signal
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import yaml

from tests.support.aliasing import REWRITES, Aliasing, Habits
from tests.support.backends import as_parameters, serve
from tests.support.gateway import DAVGATE, Gateway
from tests.support.peers import Relay, Scripted, multistatus, response
from tests.support.processes import HOST, free_port
from tests.support.trees import read_tree, write_tree

FILES = {"a.txt": b"a", ".Trash-1000/old.txt": b"old", "docs/b.txt": b"b"}
EXPECTED = {  # kind: dialect, whether it speaks WebDAV
    "apache-dav": ("apache", True),
    "nginx-dav": ("nginx", True),
    "nginx-json": ("nginx", False),
    "lighttpd-dav": ("lighttpd", True),
    "caddy-browse": ("caddy", False),
    "rclone-dav": ("rclone", True),
    "wsgidav": ("wsgidav", True),
    "python-http": ("python", False),
}

CONFORMANCE = {
    *("ignores_conditions", "partial_locks", "drops_properties", "sparse_propfind", "omits_etags"),
    *("coarse_etags", "makes_parents", "loose_copies", "ignores_ranges"),
}
LACKS = {  # kind: those of CONFORMANCE that are true
    "apache-dav": set(),
    "nginx-dav": CONFORMANCE - {"omits_etags", "makes_parents"},
    "wsgidav": CONFORMANCE - {"partial_locks", "drops_properties", "omits_etags", "makes_parents"},
    "tomcat-dav": set(),
    "go-dav": {"ignores_conditions", "partial_locks", "drops_properties", "ignores_ranges"},
    "copyparty": CONFORMANCE,
}


@pytest.fixture(scope="module")
def examined(module_scratch):
    with ExitStack() as stack:
        relays = {}
        for kind in EXPECTED:
            url = stack.enter_context(serve(kind, write_tree(module_scratch / kind, FILES)))
            relays[kind] = stack.enter_context(Relay(url))
        mounts = [{"path": f"/{kind}", "backend": relay.url} for kind, relay in relays.items()]
        result = Gateway(module_scratch / "gateway", mounts=mounts).cli("doctor", "--json")
    assert result.returncode == 0, result
    reports = {report["mount"][1:]: report for report in json.loads(result.stdout)}
    return SimpleNamespace(reports=reports, relays=relays)


@pytest.mark.parametrize("kind", EXPECTED)
def test_it_says_what_each_server_is_and_only_reads(examined, kind):
    report = examined.reports[kind]
    assert (report["dialect"], report["dav"] is not None) == EXPECTED[kind]
    assert not report["listing"].startswith(("unknown", "none", "cannot"))
    assert "direct access" in " ".join(report["warnings"])
    assert "Symlinks" in " ".join(report["blind_spots"])
    assert examined.relays[kind].requests
    assert examined.relays[kind].writes == []


def test_it_finds_a_trash_folder_and_says_where_it_could_not(examined):
    assert ".Trash-1000" in " ".join(examined.reports["wsgidav"]["warnings"])
    assert "trash purge" in " ".join(examined.reports["nginx-dav"]["warnings"])


def test_it_says_what_the_gateway_supplies(examined):
    plain = examined.reports["python-http"]
    assert (plain["dav"], plain["offered"], list(plain["supplied"])) == (None, "1", ["propfind"])
    assert "does not speak WebDAV" not in " ".join(plain["warnings"])
    assert examined.reports["apache-dav"]["supplied"] == {}
    assert {"locks", "properties"} <= examined.reports["nginx-dav"]["supplied"].keys()


@pytest.mark.parametrize("kind", as_parameters(LACKS))
def test_writing_settles_what_a_server_lacks_of_webdav(scratch, kind):
    root = write_tree(scratch / "files", {"a.txt": b"a"})
    with serve(kind, root) as url:
        gateway = Gateway(scratch / "gateway", backend=url)
        result = gateway.cli("doctor", "--write", "--json", "--only", "backends")
    [report] = json.loads(result.stdout)
    facts = {key: report["facts"][key] for key in CONFORMANCE}
    assert {key for key, fact in facts.items() if fact["value"] is not False} == LACKS[kind], facts
    assert "experiment failed" not in " ".join(report["warnings"])
    assert [name for name in read_tree(root) if name.startswith("davgate")] == []


def test_it_warns_of_what_is_neither_there_nor_supplied(scratch):
    with Scripted() as backend:
        backend.on("OPTIONS", "/", response(200, headers={"DAV": "1"}))
        mounts = [{"path": "/", "backend": backend.url, "complete": False}]
        output = Gateway(scratch, mounts=mounts).cli("doctor").stdout
    assert "no locks" in output
    assert "supplies" not in output


def test_it_finds_multiviews_and_keeps_a_backends_text_off_the_terminal(scratch):
    with Scripted() as backend:
        backend.on("OPTIONS", "/", response(200, headers={"DAV": "1", "Server": "odd\u202e"}))
        backend.on("PROPFIND", "/", multistatus("/", "/report.pdf"))
        for name in ("/report", "/report.pdf"):
            backend.on("GET", name, response(200, "the file"))
        output = Gateway(scratch, backend=backend.url).cli("doctor").stdout
    assert "MultiViews is on" in output
    assert "no locks" not in output
    assert "LOCK and UNLOCK" in output.partition("The gateway supplies:")[2]
    assert "odd\\u202e" in output


def test_a_dead_backend_fails_it(scratch):
    result = Gateway(scratch, backend=f"http://{HOST}:{free_port()}").cli("doctor")
    assert (result.returncode, result.stderr) == (1, "")
    assert "cannot be used" in result.stdout


def test_writing_settles_the_rest_and_leaves_nothing(scratch):
    habits = Habits(rewrites=("parameters",), on_writing=("trimming",))
    with Aliasing(habits) as backend:
        gateway = Gateway(scratch, backend=backend.url)
        before, after = gateway.cli("doctor"), gateway.cli("doctor", "--write")
        assert backend.files == {"": None}
        assert "cuts_parameters" in before.stdout.partition("Unknown")[2]
        assert (before.returncode, after.returncode) == (0, 0)
        assert "LongFileName.txt%3Bx gives 200" in after.stdout.partition("False:")[0]

        settings = yaml.safe_load(after.stdout.partition("to the mount:")[2])
        assert settings["facts"].items() >= {("trims_new_names", True), ("hides_dotfiles", False)}
        kept = Gateway(scratch, mounts=[{"path": "/", "backend": backend.url, **settings}])
        assert "needs no further settings" in kept.cli("doctor", "--write").stdout


def test_a_way_around_the_policy_that_stays_open_fails_it(scratch, monkeypatch):
    monkeypatch.setitem(REWRITES, "versions", lambda path: path.partition("@")[0])
    with Aliasing(Habits(("versions",)), {"docs/a.txt": b"a"}) as backend:
        result = Gateway(scratch, backend=backend.url).cli("doctor")
    assert (result.returncode, "/docs/a.txt%40x" in result.stdout) == (1, True)


def test_a_setting_that_denies_what_it_sees_fails_it(scratch):
    with Aliasing(Habits(("parameters",)), {"docs/a.txt": b"a"}) as backend:
        mount = {"path": "/", "backend": backend.url, "facts": {"cuts_parameters": False}}
        result = Gateway(scratch, mounts=[mount]).cli("doctor", "--json")
    [leak] = json.loads(result.stdout)[0]["leaks"]
    assert (result.returncode, "ruled out by the setting `facts`" in leak) == (1, True)


def test_a_backend_that_takes_no_writes_still_gets_its_report(scratch):
    with Scripted() as backend:
        backend.on("PROPFIND", "/", multistatus("/", "/davgate-doctor-01/"))
        result = Gateway(scratch, backend=backend.url).cli("doctor", "--write", "--json")
    [report] = json.loads(result.stdout)
    assert (result.returncode, report["wrote"], report["dav"]) == (0, False, "1, 2")
    assert "Nothing could be written" in " ".join(report["warnings"])
    assert "has left davgate-doctor-01" in " ".join(report["warnings"])


def test_a_backend_that_shows_nothing_is_pointed_out(scratch):
    with Scripted() as backend:
        result = Gateway(scratch, backend=f"{backend.url}/mistyped/").cli("doctor", "--json")
    assert "neither a file nor a folder" in " ".join(json.loads(result.stdout)[0]["warnings"])


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupt_removes_the_scratch_folder(scratch, stop):
    class Interrupting(Aliasing):
        def _store(self, tree):
            if len(self.files) == 1:  # at the worst moment: the folder is being made
                process.send_signal(stop)
            return super()._store(tree)

    with Interrupting(Habits()) as backend:
        config = Gateway(scratch, backend=backend.url).config
        process = subprocess.Popen(
            [*DAVGATE, "doctor", "--write", "--config", config],
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a job ignores it
        )
        assert process.wait(60) == 1
    assert (len(backend.received("DELETE")), backend.files) == (1, {"": None})
