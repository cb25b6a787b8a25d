import json
from dataclasses import fields

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.refusals import Reason
from gateway.telemetry.lines import as_json, as_text, entry
from gateway.telemetry.record import Record

ALWAYS = """version time request_id user key client_ip user_agent method action path destination
decision reason rule policy cache mount status bytes_in bytes_out hidden duration_ms backend_ms"""
ANY_TEXT = st.text(st.characters() | st.sampled_from('\n\r\x1b\x7f\x85\x9b\u2028\u202e\udce9"\\'))


def logged(**values):
    return orjson.loads(as_json(entry(Record(1798000000.25, "id", "GET", **values))))


def test_a_bare_record_has_exactly_the_promised_fields():
    record = logged(reason=Reason.NO_RULE, duration_ms=1.23456789)
    assert list(record) == ALWAYS.split()
    assert record["version"] == 1
    assert record["time"] == "2026-12-23T04:26:40.250Z"
    assert (record["user"], record["reason"], record["duration_ms"]) == (None, "no_rule", 1.234)


def test_every_field_of_the_record_is_logged_when_set():
    extras = {field.name: "set" for field in fields(Record) if field.name not in ALWAYS.split()}
    assert extras.items() <= logged(**extras).items()


@given(ANY_TEXT)
def test_any_text_stays_within_its_field_and_its_line(text):
    record = entry(Record(0, "id", "GET", user_agent=text, path=text, change={text: [text]}))
    line = as_json(record).decode()
    assert len(line.splitlines()) == 1
    assert not set(line) & set("\x1b\x7f\x9b\u202e")
    spelled = text.encode("utf-8", "backslashreplace").decode()
    assert orjson.loads(line)["user_agent"] == json.loads(line)["path"] == spelled
    assert as_text(record).isprintable()


def test_a_value_that_json_lacks_does_not_cost_the_record():
    change = logged(change={"who": frozenset({"ana"}), 7: 2**70, "ok": True})["change"]
    assert change == {"who": ["ana"], "7": str(2**70), "ok": True}


def test_the_readable_form_says_who_did_what_and_why():
    record = logged(user="ana", path="/a", destination="/b", status=403, rule="policy.yaml:3")
    assert " ".join(as_text(record).split()) == (
        "2026-12-23T04:26:40.250Z 403 deny ana GET /a -> /b "
        "internal_error rule=policy.yaml:3 0.0ms - id"
    )


@pytest.mark.parametrize(
    ("method", "action", "note"),
    [
        ("CLI", "user_disable", "action=user_disable"),
        ("CLI", "user_enable", "action=user_enable"),
        ("MKCOL", "home_create", "action=home_create"),
        ("DELETE", "key_revoke", "action=key_revoke"),
        ("MOVE", "settle", "action=settle"),
        ("GET", "list", "action=list"),
        ("CLI", "\x1b[2J", "action=\\x1b[2J"),
        ("GET", "download", ""),
        ("SEARCH", "other", ""),
        ("GET", None, ""),
    ],
)
def test_the_readable_form_names_an_action_that_the_method_does_not_tell(method, action, note):
    columns = as_text(logged(action=action, path="/a") | {"method": method}).split()
    assert columns[4:] == [method, "/a", "internal_error", *note.split(), "0.0ms", "-", "id"]
