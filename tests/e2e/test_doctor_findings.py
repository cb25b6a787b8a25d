"""`davgate doctor` on servers that act on uploads, and on rules that name a missing path."""

import json
import subprocess
from contextlib import contextmanager

import pytest
from click.testing import CliRunner

from gateway.cli import main
from tests.guides import debian
from tests.support import web_servers
from tests.support.aliasing import Aliasing, Habits
from tests.support.backends import serve
from tests.support.gateway import Gateway
from tests.support.peers import Relay
from tests.support.processes import HOST, answers_http, eventually, free_port, stop
from tests.support.trees import read_tree, write_tree

# Stands in for PHP, which `make test` does not install: it runs the probe's one statement.
PHP = """
RewriteEngine On
RewriteCond %{REQUEST_METHOD} GET
RewriteRule ^(.*)/upload\\.php$ $1/target.txt
"""


def doctor(scratch, url, *options, **settings):
    config = Gateway(scratch / "gateway", backend=url, **settings).config
    result = CliRunner().invoke(main, ["doctor", "--json", "-c", str(config), *options])
    [report] = json.loads(result.stdout)
    return result.exit_code, report


@contextmanager
def debian_apache(scratch, site):
    root, work, port = write_tree(scratch / "files", {"a.txt": "a"}), scratch / "work", free_port()
    work.mkdir()
    for folder in (root, work):
        folder.chmod(0o777)
    site = f"DocumentRoot {root}\n{site.replace('ROOT', str(root))}"
    modules = [*debian.APACHE_MODULES, "dav", "dav_fs", "rewrite"]
    command = web_servers.apache(port, work, modules, debian.APACHE, site)
    process = subprocess.Popen(command, process_group=0)
    try:
        eventually(lambda: answers_http(port), "Apache")
        yield f"http://{HOST}:{port}/"
    finally:
        stop(process)
    assert list(read_tree(root)) == ["a.txt"]


def test_it_finds_what_apache_does_beyond_serving_files(scratch):
    site = f"""{PHP}
    <Directory ROOT>
        Dav On
        Options Indexes Includes FollowSymLinks
        AllowOverride FileInfo
        Require all granted
        <Files .htaccess>
            Require all granted
        </Files>
    </Directory>"""
    with debian_apache(scratch, site) as url:
        status, report = doctor(scratch, url)
        [leak] = report["leaks"]
        assert (status, "/server-status" in leak, "a2dismod status" in leak) == (1, True, True)
        status, report = doctor(scratch, url, "--write")
    remedies = ("a2dismod", "RemoveHandler .var", "`Includes`", "PHP", "AllowOverride None")
    assert (status, len(report["leaks"])) == (1, len(remedies)), report["leaks"]
    assert all(remedy in leak for remedy, leak in zip(remedies, report["leaks"], strict=True))


@pytest.mark.parametrize(("allowed", "part"), [("Options", "leaks"), ("Limit", "warnings")])
def test_it_tells_an_htaccess_that_is_obeyed_from_one_that_only_breaks(scratch, allowed, part):
    site = f"""
    <Directory ROOT>
        Dav On
        AllowOverride {allowed}
    </Directory>
    <Location />
        SetHandler default-handler
        Require all granted
    </Location>"""
    with debian_apache(scratch, site) as url:
        status, report = doctor(scratch, url, "--write")
    assert (status, ".htaccess" in " ".join(report[part])) == (int(part == "leaks"), True)


@pytest.mark.parametrize(("case", "noted"), [("either", 2), ("sensitive", 3)])
def test_it_notes_a_denial_of_a_path_that_does_not_exist(scratch, case, noted):
    policy = f"""
version: 1
case: {case}
rules:
  - {{id: typo, path: /docs/salarys.txt, who: ana, deny: all}}
  - {{id: gone, path: /old/a, who: ana, forbid: all}}
  - {{id: capitals, path: /DOCS/salaries.txt, who: ana, deny: all}}
  - {{path: /docs/salaries.txt, who: ana, deny: all}}
  - {{path: "/new/*.key", who: ana, deny: all}}
  - {{path: "/home/{{user}}", who: ana, deny: all}}
  - {{path: /new, who: ana, allow: read}}
"""
    with Aliasing(Habits(), {"docs/salaries.txt": b"a"}) as backend:
        status, report = doctor(scratch, backend.url, policy=policy)
    notes = [note for note in report["warnings"] if "does not exist" in note]
    assert (status, len(notes)) == (0, noted), notes
    assert notes[0].startswith("The deny rule typo names /docs/salarys.txt")
    assert notes[0].endswith("did you mean 'salaries.txt'?")
    assert notes[1].startswith("The forbid rule gone names /old/a")


def test_a_backend_that_dies_of_an_experiment_is_named_with_what_was_left(scratch):
    root = write_tree(scratch / "files", {"a.txt": "a"})
    with serve("nginx-dav", root) as url, Relay(url) as relay:
        relay.before = lambda request: request.target.endswith("/page.html") and relay.__exit__()
        status, report = doctor(scratch, relay.url, "--write", "--only", "backends")
    assert (status, "may have crashed" in report["error"]) == (1, True)
    assert f"{next(root.glob('davgate-doctor-*')).name} could not be removed" in report["error"]
