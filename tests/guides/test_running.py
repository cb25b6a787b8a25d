"""The tutorial, and the guides to daily work that continue it, followed word for word."""

import json
import shutil

from tests.guides.pages import DOCS, read


def test_homes(owner):
    owner.follow("homes")
    assert (owner.folder / "files/customers/acme/order.txt").exists()


def test_drop_box(owner):
    owner.follow("drop-box")
    again = "curl -sS -u ben -T report.txt -w %{http_code} http://127.0.0.1:8080/inbox/"
    assert owner.run(again) == "204"  # in the upload grace period
    assert json.loads(owner.run("davgate key list --json")) == []


def test_contractor(owner):
    owner.follow("contractor")


def test_why_refused(owner):
    owner.follow("why-refused")


def test_who_deleted(owner):
    owner.follow("who-deleted")


def test_backup(owner):
    key = json.loads(owner.run("davgate key create --user ana --json"))
    secrets = ("backend.password", "oidc.secret", "corp-ca.pem", "groups.txt")
    for name in secrets:
        (owner.folder / name).write_text(name)
    owner.follow("backup")
    assert [(owner.folder / name).read_text() for name in secrets] == list(secrets)
    assert not (owner.folder / "files").exists()
    assert owner.folder.name == "restored"
    command = f"curl -sS -u ana:{key['secret']} http://127.0.0.1:8080/projects/plan.txt"
    assert owner.run(command) == "The plan\n"


def test_upgrading(reader):
    """On what 0.1.0 stored. Every command is this release's, since pip is not run."""
    reader.follow("first-gateway", until="5.")
    shutil.rmtree(reader.folder / "state", ignore_errors=True)
    shutil.copytree(DOCS.parent / "tests/store/releases/1/state_dir", reader.folder / "state")
    with (reader.folder / "davgate.yaml").open("a") as config:
        config.write(reader.local("admin_listen: 127.0.0.1:9090\n"))
    reader.run("davgate serve")
    reader.follow("upgrading", section="Steps")
    backup = reader.root / "home/davgate-backup/before-upgrade.jsonl"
    assert '{"disabled":"eve"}' in backup.read_text()
    assert json.loads(reader.run("davgate store status --json"))["state"] == "up"
    assert "/docs/hr" in reader.run("davgate rule list")

    policy = reader.folder / "policy.yaml"
    old = policy.read_text()
    policy.write_text(f"{old}roots: [{{who: ana, path: /projects}}]\n")  # 0.1.0 refuses that
    lines = [line for step in read("upgrading", "Steps") for line in getattr(step, "lines", ())]
    [going_back] = [line for line in lines if line.startswith("tar -x")]
    reader.run(going_back)
    assert policy.read_text() == old
