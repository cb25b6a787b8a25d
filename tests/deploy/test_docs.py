"""The operator's pages name everything that an operator can meet, and nothing that is gone."""

import re
from dataclasses import fields

import yaml

from gateway.refusals import Reason
from gateway.telemetry.metrics import FAMILIES
from gateway.telemetry.record import Record
from tests.deploy.nginx import REPOSITORY


def rows(page):
    """Each name in a table's first column, with the rest of its row."""
    lines = (REPOSITORY / "docs" / page).read_text().splitlines()
    table = [line.strip("|").split("|") for line in lines if line.startswith("| `")]
    return {name: rest for first, *rest in table for name in re.findall(r"`(\w+)`", first)}


def test_the_runbook_has_a_meaning_and_a_remedy_for_each_alert_and_reason():
    [group] = yaml.safe_load((REPOSITORY / "deploy/prometheus/alerts.yaml").read_text())["groups"]
    runbook = rows("reference/runbook.md")
    assert set(runbook) == {rule["alert"] for rule in group["rules"]} | set(Reason)
    for name, cells in runbook.items():
        assert all(map(str.strip, cells)), name
        if len(cells) == 3:
            assert int(cells[0]) == Reason(name).status


def test_every_metric_is_described():
    described = {name for name in rows("reference/operations.md") if name.startswith("davgate_")}
    assert described == {f"davgate_{name}" for name in FAMILIES}


def test_every_audit_field_is_described():
    assert set(rows("reference/audit.md")) == {"version", *(field.name for field in fields(Record))}
