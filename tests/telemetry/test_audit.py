import asyncio
import json
import os
from pathlib import Path

import pytest

from gateway.problems import Mistake
from gateway.refusals import Reason
from gateway.telemetry.audit import AuditLog, open_sink, record_change
from gateway.telemetry.metrics import Metrics
from gateway.telemetry.record import Record
from gateway.telemetry.sink import Sink
from tests.support.processes import eventually


def record(request_id, decision="allow", reason=Reason.ALLOW_RULE, status=200):
    return Record(0, request_id, "GET", path="/a", decision=decision, reason=reason, status=status)


def ids(log):
    return [json.loads(line)["request_id"] for line in log.read_text().splitlines()]


async def test_records_are_written_in_order_without_being_asked_for(tmp_path):
    log = tmp_path / "audit"
    audit = AuditLog(Sink(log), Metrics(), lambda *_: None)
    audit.emit(record("0"))
    await asyncio.to_thread(eventually, lambda: ids(log))
    for number in range(1, 1000):
        audit.emit(record(str(number)))
        if number % 50 == 0:
            await asyncio.sleep(0)
    await audit.close()
    assert ids(log) == [str(number) for number in range(1000)]


async def test_refusals_are_passed_on_but_not_login_challenges(tmp_path):
    refusals = {}
    audit = AuditLog(Sink(tmp_path / "audit"), Metrics(), refusals.__setitem__)
    audit.emit(record("allowed"))
    audit.emit(record("challenged", "deny", Reason.LOGIN_REQUIRED, 401))
    audit.emit(record("challenged by the policy", "deny", Reason.NO_RULE, 401))
    audit.emit(record("wrong password", "deny", Reason.BAD_CREDENTIALS, 401))
    await audit.close()
    [(line, request_id)] = refusals.items()
    assert json.loads(line)["request_id"] == request_id == "wrong password"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
async def test_a_full_disk_is_counted_and_told_once(caplog):
    audit = AuditLog(Sink(Path("/dev/full")), Metrics(), lambda *_: None)
    for count in (1, 2, 3):
        audit.emit(record("lost"))
        await asyncio.to_thread(eventually, lambda count=count: audit.lost == count)
    assert caplog.messages == ["audit records are being lost: No space left on device"]
    await audit.close()


async def test_a_terminal_gets_columns():
    screen, terminal = os.openpty()
    audit = AuditLog(Sink(terminal), Metrics(), lambda *_: None)
    audit.emit(record("abc"))
    await audit.close()
    assert os.read(screen, 999).split()[2:7] == [b"allow", b"-", b"GET", b"/a", b"allow_rule"]
    os.close(screen)
    os.close(terminal)


def test_a_log_that_cannot_be_opened_is_a_clear_mistake(tmp_path):
    with pytest.raises(Mistake, match=r"cannot open the audit log .*missing/audit: No such file"):
        open_sink(tmp_path / "missing/audit")


def test_a_command_appends_its_change(tmp_path):
    log = tmp_path / "audit"
    record_change(log, "rule.add", {"added": ["r1"]}, "/projects")
    record_change(log, "rule.remove", {"removed": ["r1"]})
    first, second = map(json.loads, log.read_text().splitlines())
    assert (first["action"], first["path"]) == ("rule.add", "/projects")
    assert first["user"].startswith("os:")
    assert second["change"] == {"removed": ["r1"]}


def test_a_change_never_goes_to_the_commands_own_output(capfd):
    record_change(None, "key.add", {"key": "k1"})
    out, err = capfd.readouterr()
    assert (out, json.loads(err)["change"]) == ("", {"key": "k1"})
