"""deploy/, as far as it can be checked with no container engine and no service manager."""

import json
import re
import shutil
import subprocess
from ipaddress import ip_address, ip_network

import pytest
import yaml

from gateway.config.policy import load_policy
from gateway.config.settings import load_settings
from gateway.telemetry.metrics import FAMILIES
from tests.deploy.nginx import REPOSITORY, Backend
from tests.support.client import Client, basic
from tests.support.gateway import DAVGATE, Gateway
from tests.support.programs import require

DEPLOY = REPOSITORY / "deploy"
ALERTS = DEPLOY / "prometheus/alerts.yaml"
DASHBOARD = DEPLOY / "grafana/dashboard.json"
CLOSING_TIME = 10


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def test_systemd_accepts_the_unit_and_finds_it_hardened(tmp_path):
    analyze, unit = require("systemd-analyze"), tmp_path / "davgate.service"
    text = (DEPLOY / "systemd/davgate.service").read_text()
    unit.write_text(text.replace("/opt/davgate/bin/davgate", " ".join(DAVGATE)))
    assert "davgate" not in run(analyze, "verify", unit).stderr  # unknown keys are only warnings
    run(analyze, "security", "--offline=true", "--threshold=20", unit)
    config = (DEPLOY / "systemd/davgate.yaml").read_text()
    (tmp_path / "davgate.yaml").write_text(config.replace("/var/log/davgate", str(tmp_path)))
    grace = load_settings(tmp_path / "davgate.yaml").shutdown_grace
    assert int(re.search(r"TimeoutStopSec=(\d+)", text)[1]) > grace + CLOSING_TIME


def test_rotation_makes_the_next_audit_log_for_the_service():
    user = re.search(r"(?m)^User=(.+)", (DEPLOY / "systemd/davgate.service").read_text())[1]
    assert f" create 0640 {user} {user}\n" in (DEPLOY / "systemd/logrotate").read_text()


def test_the_alerts_fire_when_they_should():
    run(require("promtool"), "check", "rules", ALERTS)
    run(require("promtool"), "test", "rules", REPOSITORY / "tests/deploy/alerts.test.yaml")


def test_prometheus_accepts_every_query_of_the_dashboard(tmp_path):
    panels = json.loads(DASHBOARD.read_text())["panels"]
    queries = [re.sub(r"\$__\w+", "5m", t["expr"]) for panel in panels for t in panel["targets"]]
    rules = [{"record": f"query{n}", "expr": query} for n, query in enumerate(queries)]
    (tmp_path / "rules").write_text(json.dumps({"groups": [{"name": "all", "rules": rules}]}))
    run(require("promtool"), "check", "rules", tmp_path / "rules")


@pytest.mark.parametrize("file", [ALERTS, DASHBOARD], ids=["alerts", "dashboard"])
def test_every_metric_that_is_named_exists(file):
    """That a running gateway shows each of FAMILIES is tested with the admin port."""
    series = {f"{name}_bucket" if f.kind == "histogram" else name for name, f in FAMILIES.items()}
    named = set(re.findall(r"davgate_(\w+)", file.read_text()))
    assert named
    assert named <= series


def test_the_image_is_built_from_files_that_exist_and_does_not_run_as_root():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    allowed = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    for sources in re.findall(r"^COPY (?!--from)(.*) \S+$", dockerfile, re.MULTILINE):
        for source in sources.split():
            assert (REPOSITORY / source).exists()
            assert f"!{source}" in allowed
    assert re.findall(r"^USER (.*)", dockerfile, re.MULTILINE) == ["10001:10001"]


@pytest.fixture(scope="module")
def compose(module_scratch):
    """A copy on which `setup` has been run, and the password that it printed."""
    require("openssl")
    folder = module_scratch / "compose"
    shutil.copytree(DEPLOY / "compose", folder, ignore=shutil.ignore_patterns("secrets", "users.*"))
    printed = run(folder / "setup").stdout
    config = folder / "config/davgate.yaml"
    config.write_text(config.read_text().replace("/run/secrets", str(folder / "secrets")))
    return folder, re.search(r"only now: (\w+)", printed)[1]


def test_the_compose_file_agrees_with_the_configurations_that_it_mounts(compose):
    folder, _ = compose
    model = yaml.safe_load((folder / "compose.yaml").read_text())
    services, settings = model["services"], load_settings(folder / "config/davgate.yaml")
    assert all((folder / secret["file"]).stat().st_size for secret in model["secrets"].values())
    mounted = {
        "front": REPOSITORY / "nginx/front.conf",
        "backend": REPOSITORY / "nginx/backend.conf",
        "gateway-1": DEPLOY / "compose/config/davgate.yaml",
    }
    for name, file in mounted.items():
        needed = re.findall(r"/run/secrets/([\w.]+)", file.read_text())
        assert set(needed) == set(services[name]["secrets"])

    def address(name):
        return ip_address(services[name]["networks"]["outer"]["ipv4_address"])

    assert settings.redis.require_snapshot
    assert settings.trusted_proxies == (ip_network(address("front")),)
    for name in ("gateway-1", "gateway-2"):
        assert f"server {address(name)}:{settings.listen.port} " in mounted["front"].read_text()
    inner = model["networks"]["inner"]
    assert inner["internal"]
    assert f"allow {inner['ipam']['config'][0]['subnet']};" in mounted["backend"].read_text()
    assert services["backend"]["networks"] == services["redis"]["networks"] == ["inner"]
    assert "inner" not in services["front"]["networks"]
    assert [name for name, service in services.items() if "ports" in service] == ["front"]


def test_the_logins_that_setup_makes_work_and_are_never_overwritten(compose, scratch):
    folder, secret = compose
    assert subprocess.run([folder / "setup"], capture_output=True).returncode == 1
    with Backend(scratch / "backend", folder / "secrets/backend.htpasswd") as backend:
        login = {"user": "davgate", "password_file": folder / "secrets/backend.password"}
        with Gateway(
            scratch / "gateway",
            (folder / "config/policy.yaml").read_text(),
            mounts=[backend.mount | {"login": login}],
            auth={"htpasswd": folder / "config/users.htpasswd"},
        ) as gateway:
            admin = Client(gateway.url, {"Authorization": basic("admin", secret)})
            assert admin.mkcol("/shared/").status == 201


def test_the_kubernetes_manifests_agree_with_the_configuration_that_they_hold(tmp_path):
    folder = DEPLOY / "kubernetes"
    files = yaml.safe_load((folder / "kustomization.yaml").read_text())["resources"]
    objects = [each for file in files for each in yaml.safe_load_all((folder / file).read_text())]
    ours = {each["kind"]: each for each in objects if each["metadata"]["name"] == "davgate"}
    for name, text in ours["ConfigMap"]["data"].items():
        (tmp_path / name).write_text(text)
    settings = load_settings(tmp_path / "davgate.yaml")
    load_policy(settings.policy)
    assert settings.redis.require_snapshot

    pod = ours["StatefulSet"]["spec"]["template"]["spec"]
    [container] = pod["containers"]
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    assert ports == {"http": settings.listen.port, "admin": settings.admin_listen.port}
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    assert settings.state_dir.is_relative_to(mounts["state"])
    assert settings.auth.htpasswd.is_relative_to(mounts["secrets"])
    pause = int(container["lifecycle"]["preStop"]["exec"]["command"][1])
    assert pod["terminationGracePeriodSeconds"] > pause + settings.shutdown_grace + CLOSING_TIME
