"""`davgate demo` does what it prints, and leaves nothing behind."""

import os
import re
import signal
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
from click.testing import CliRunner

from gateway.cli import main
from tests.project.running import DEMO_READY, pasted, running
from tests.support.client import Client, basic
from tests.support.gateway import DAVGATE
from tests.support.processes import HOST, eventually, free_port, is_running, listens


def run_demo(folder, port):
    return running([*DAVGATE, "demo", "--port", str(port)], folder, DEMO_READY)


@pytest.fixture(scope="module")
def busy_port():
    with socket.create_server((HOST, free_port())) as holder:
        yield holder.getsockname()[1]


@pytest.fixture(scope="module")
def demo(module_scratch, busy_port):
    with run_demo(module_scratch, busy_port) as demo:
        yield demo


@pytest.fixture(scope="module")
def answers(demo):
    return pasted(demo.output)


def client(demo, user):
    return Client(demo.url, {"Authorization": basic(user, "demo")})


def shown(demo, label):
    return re.search(rf"^  {label} +(\S+)", demo.output, re.MULTILINE)[1]


def test_a_busy_port_is_named_and_another_is_taken(demo, busy_port):
    assert f"Port {busy_port} cannot be used" in demo.output
    assert shown(demo, "Files") == f"{demo.url}/" != f"http://{HOST}:{busy_port}/"


def test_two_users_see_different_listings(answers):
    ana, ben = (set(answer.split()) for answer in answers[:2])
    assert ben == {"/projects/", "/projects/roadmap.md", "/projects/launch/"}
    assert ana == ben | {"/projects/hr/"}
    assert answers[2].startswith("404 ")


def test_the_drop_box_takes_a_file_and_does_not_give_it_back(answers):
    handed_in, by_cy, by_ana = answers[3:6]
    assert (handed_in, by_cy[:4], by_ana) == ("", "403 ", "Invoice 17\n")


def test_a_manager_shares_a_folder(demo, answers):
    assert answers[7:] == ["We launch on Thursday.\n"]
    assert client(demo, "cy").propfind("/projects/launch/").names == {"plan.md"}


def test_every_login_that_is_printed_works(demo):
    logins = re.findall(r"^  (\w+) / (\w+) ", demo.output, re.MULTILINE)
    assert len(logins) == 4
    for user, password in logins:
        assert "public" in Client(demo.url, {"Authorization": basic(user, password)}).get("/").names


def test_the_console_is_where_it_is_said_to_be(demo):
    assert shown(demo, "Console") == f"{demo.url}/.davgate/"
    page = client(demo, "admin").get("/.davgate/", {"Accept": "text/html"})
    assert (page.status, page.headers.get_content_type()) == (200, "text/html")


def test_an_edit_to_the_policy_takes_effect(demo):
    policy, anyone = Path(shown(demo, "Policy")), Client(demo.url)
    assert anyone.get("/public/welcome.txt").status == 200
    policy.write_text(
        policy.read_text().replace("who: everyone, allow", "who: authenticated, allow")
    )
    eventually(lambda: anyone.get("/public/welcome.txt").status == 401, "the new policy")


def test_requests_are_shown_and_nothing_is_warned_of(demo, answers):
    eventually(lambda: "hr-closed" in demo.output, "the refusal's record")
    assert not re.findall(".*(?:WARNING|ERROR|Traceback).*", demo.output)


def processes_in(folder):
    found = []
    for link in Path("/proc").glob("[0-9]*/cwd"):
        with suppress(OSError):
            if link.readlink().is_relative_to(folder):
                found.append(int(link.parent.name))
    return found


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_it_stops_cleanly(scratch, name):
    """The whole group is signalled, as by a terminal, and again and again, as by a person."""
    port, number = free_port(), signal.Signals[name]
    before = signal.signal(number, signal.SIG_DFL)  # under nohup, the demo would rightly ignore it
    try:
        with run_demo(scratch, port) as demo:
            assert demo.url == f"http://{HOST}:{port}"
            [store] = processes_in(demo.temporary)
            while demo.process.poll() is None:
                os.killpg(demo.process.pid, number)
                time.sleep(0.002)
            assert demo.process.returncode == 0
            assert not is_running(store)
    finally:
        signal.signal(number, before)
    assert not listens(port)
    assert list(demo.temporary.iterdir()) == []
    assert "Traceback" not in demo.output


def test_without_its_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "wsgidav", None)
    result = CliRunner().invoke(main, ["demo"])
    assert result.exit_code == 2
    assert "wsgidav not found" in result.stderr
    assert "pip install" in result.stderr
