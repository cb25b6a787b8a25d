"""`davgate serve` as an operator meets it, alone and with several workers."""

import json
import os
import re
import shutil
import signal
import ssl
from itertools import product
from pathlib import Path

import pytest
import trustme

from gateway.config.policy import load_policy
from gateway.telemetry.metrics import FAMILIES
from tests.server.served import Served, add_rules, children
from tests.support.backends import serve
from tests.support.client import Client, basic
from tests.support.gateway import OPEN_POLICY, Gateway, htpasswd, password
from tests.support.processes import HOST, eventually, free_port, listens
from tests.support.redis import redis_server
from tests.support.trees import write_tree
from tests.telemetry.scrape import scrape

CLOSED_POLICY = OPEN_POLICY + "  - {path: /a.txt, who: ana, deny: all}\n"
FAILING_POLICY = OPEN_POLICY + "tests:\n  - {user: ana, path: /a.txt, refused: all}\n"
both_ways = pytest.mark.parametrize("workers", [1, 2])


@pytest.fixture(scope="module")
def root(module_scratch):
    return write_tree(module_scratch / "files", {"a.txt": "a"})


@pytest.fixture(scope="module")
def backend(root):
    with serve("nginx-dav", root) as url:
        yield url


@pytest.fixture(scope="module", params=[1, 2], ids=["alone", "workers"])
def gateway(request, module_scratch, backend):
    folder = module_scratch / str(request.param)
    with Served(folder, backend=backend, workers=request.param) as gateway:
        yield gateway


def revision(gateway):
    return Client(gateway.admin).get("/readyz").json()["policy"]


def test_the_admin_port_is_apart_from_the_public_one(gateway):
    admin = Client(gateway.admin)
    assert admin.get("/healthz").status == 200
    assert admin.get("/readyz").json() == {
        "ready": True,
        "policy": revision(gateway),
        "store": "up",
    }
    assert (admin.get("/a.txt").status, admin.put("/readyz", "").status) == (404, 405)
    assert gateway.client().get("/metrics").status == 401


def test_every_request_has_one_whole_record_and_is_counted(gateway):
    before = scrape(gateway.admin).total("requests_total", action="download", status="200")
    ids = [gateway.client("ana").get("/a.txt").headers["X-Request-Id"] for _ in range(40)]
    gateway.await_metric("requests_total", before + 40, action="download", status="200")
    for request_id in ids:
        gateway.record(request_id=request_id)
    assert sum(record["request_id"] in ids for record in gateway.records()) == 40
    page = scrape(gateway.admin)
    assert page.total("backend_up", mount="/") == 1
    assert page.total("store_state", state="up") == gateway.workers
    absent = {name for name in FAMILIES if f"\ndavgate_{name}" not in page.text}
    assert absent == {"certificate_expiry_timestamp_seconds", "shadow_policy_info"}


def test_no_series_is_added_by_what_clients_choose(gateway):
    word = "zebra"
    stranger = Client(gateway.url, {"Authorization": basic(word, word), "User-Agent": word})
    clients = gateway.client("ana"), gateway.client(), stranger
    requests = [*product(clients, ("GET", "SEARCH", "ZEBRA"), ("/zebra?zebra", "/.davgate/zebra"))]
    for client, method, target in requests:
        gateway.record(client.request(method, target))
    logged = len(gateway.records())
    eventually(lambda: scrape(gateway.admin).total("requests_total") > logged, "the counts")
    assert word not in scrape(gateway.admin).text.lower()


def test_rotation_loses_no_record_of_any_worker(gateway):
    log, ana, ids = gateway.folder / "audit.jsonl", gateway.client("ana"), []
    for number in range(3):
        ids += [ana.get("/a.txt").headers["X-Request-Id"] for _ in range(10)]
        eventually(log.exists, "a new log")
        log.rename(log.with_suffix(f".{number}"))

    def logged():
        return b"".join(file.read_bytes() for file in gateway.folder.glob("audit.*")).decode()

    eventually(lambda: all(logged().count(each) == 1 for each in ids), "each record, once")


def test_requests_beyond_the_limit_are_turned_away_until_there_is_room(scratch, backend):
    with Served(scratch, backend=backend, limits={"requests": 1}) as gateway:
        with gateway.upload("/only-one") as upload:
            record = gateway.record(gateway.client("ana").get("/a.txt"))
            assert (record["status"], record["reason"]) == (503, "overloaded")
            assert "limits.requests" in record["detail"]
            upload.send(b"lf")
            assert upload.reply().status in (201, 204)
        gateway.await_metric("requests_in_flight", 0)
        assert gateway.client("ana").get("/a.txt").status == 200


def test_reloads_cut_nothing_and_keep_the_last_good_files(gateway, root):
    ana, first = gateway.client("ana"), revision(gateway)
    with gateway.upload("/across-reloads") as upload:
        gateway.write("policy.yaml", CLOSED_POLICY)
        gateway.await_metric("policy_info", 0, revision=first)
        assert ana.get("/a.txt").status == 404

        gateway.write("policy.yaml", FAILING_POLICY)
        gateway.write("users.htpasswd", "no colon on this line\n")
        gateway.await_metric("reload_failing", 2 * gateway.workers)
        assert ana.get("/a.txt").status == 404
        assert re.search(r"policy.yaml:5: a test fails", gateway.stderr)

        gateway.write("policy.yaml", OPEN_POLICY)
        gateway.write("users.htpasswd", htpasswd({"ana": password("ana"), "ben": "new"}))
        gateway.await_metric("reload_failing", 0)
        gateway.await_policy(first)
        assert gateway.client("ben").get("/a.txt").status == 401
        assert ana.get("/a.txt", {"Authorization": basic("ben", "new")}).status == 200

        reloads = scrape(gateway.admin).total("reloads_total", source="policy")
        gateway.process.send_signal(signal.SIGHUP)
        gateway.await_metric("reloads_total", reloads + gateway.workers, source="policy")
        upload.send(b"lf")
        assert upload.reply().status in (201, 204)
    assert (root / "across-reloads").read_text() == "half"


def test_a_shadow_policy_is_reported_but_changes_no_answer_and_blocks_no_reload(scratch, backend):
    gateway = Served(scratch, backend=backend, shadow_policy="shadow.yaml")
    gateway.write("shadow.yaml", OPEN_POLICY)

    def try_out(policy):
        gateway.write("shadow.yaml", policy)
        revision = load_policy(scratch / "shadow.yaml").revision
        gateway.await_metric("shadow_policy_info", 1, revision=revision)

    with gateway:
        ana = gateway.client("ana")
        assert "shadow" not in gateway.record(ana.get("/a.txt"))
        try_out(CLOSED_POLICY)
        record = gateway.record(reply := ana.get("/a.txt"))
        assert (reply.body, record["decision"]) == (b"a", "allow")
        assert (record["shadow"]["decision"], record["shadow"]["reason"]) == ("deny", "deny_rule")
        assert "shadow" not in gateway.record(gateway.client("ben").get("/a.txt"))

        gateway.write("shadow.yaml", "rules: [")
        gateway.await_metric("reload_failing", 1, source="shadow_policy")
        first = revision(gateway)
        gateway.write("policy.yaml", CLOSED_POLICY)
        gateway.await_metric("policy_info", 0, revision=first)
        try_out(OPEN_POLICY)
        record = gateway.record(reply := ana.get("/a.txt"))
        assert (reply.status, record["shadow"]["decision"]) == (404, "allow")

        for would in ("allow", "deny"):
            gateway.await_metric("shadow_differences_total", 1, would=would)
        summary = gateway.cli("logs", "--shadow", "--summary", "--json").stdout.splitlines()
        assert [json.loads(line)["decision"] for line in summary] == ["deny", "allow"]


def test_a_configmap_swap_changes_the_policy_folder_and_the_passwords(scratch, backend):
    volume = scratch / "volume"

    def deliver(version, files):
        """As the kubelet does it: each name is a link through ..data, which is replaced."""
        write_tree(volume / version, files)
        (volume / "..data_tmp").symlink_to(version)
        (volume / "..data_tmp").replace(volume / "..data")
        for name in files:
            if not (volume / name).is_symlink():
                (volume / name).symlink_to(f"..data/{name}")

    users = {user: password(user) for user in ("ana", "ben")}
    deliver("..1", {"base.yaml": OPEN_POLICY, "users": htpasswd(users)})
    gateway = Served(scratch, backend=backend, auth={"htpasswd": "volume/users"})
    gateway.write("davgate.yaml", gateway.config.read_text().replace("policy.yaml", "volume"))

    def statuses():
        return [gateway.client(user).get("/a.txt").status for user in users]

    with gateway:
        assert statuses() == [200, 200]
        closing = "version: 1\nrules: [{path: /a.txt, who: ana, deny: all}]"
        remaining = htpasswd({"ana": password("ana")})
        deliver("..2", {"base.yaml": OPEN_POLICY, "more.yaml": closing, "users": remaining})
        shutil.rmtree(volume / "..1")
        eventually(lambda: statuses() == [404, 401], "the new files")


@both_ways
def test_sigterm_lets_a_transfer_finish_and_leaves_nothing_running(scratch, backend, workers):
    with Served(scratch, backend=backend, workers=workers, audit_log=None) as gateway:
        [store] = children(gateway.process.pid, "valkey|redis")
        with gateway.upload("/drained") as upload:
            gateway.process.terminate()
            eventually(lambda: not listens(gateway.port), "the port to close")
            assert Client(gateway.admin).get("/readyz").status == 503
            upload.send(b"lf")
            assert upload.reply().status in (201, 204)
        assert gateway.process.wait(60) == 0
    assert json.loads(gateway.stdout.splitlines()[-1])["path"] == "/drained"
    assert all(json.loads(line)["version"] == 1 for line in gateway.stdout.splitlines())
    assert not re.search("WARNING|ERROR|Traceback", gateway.stderr)
    eventually(lambda: not Path(f"/proc/{store}/cwd").exists(), "the store to stop")


@pytest.mark.parametrize(
    ("number", "grace", "workers"), [(signal.SIGTERM, "0.2s", 1), (signal.SIGINT, "1h", 2)]
)
def test_a_transfer_that_is_cut_by_a_stop_is_logged(scratch, backend, root, number, grace, workers):
    with (
        Served(scratch, backend=backend, shutdown_grace=grace, workers=workers) as gateway,
        gateway.upload("/cut") as upload,
    ):
        gateway.process.send_signal(number)
        assert gateway.process.wait(60) == 0
        with pytest.raises(ConnectionError):
            upload.reply()
    assert gateway.record(path="/cut")["status"] not in range(200, 300)
    assert not (root / "cut").exists()
    assert "Traceback" not in gateway.stderr


def test_a_replaced_worker_never_goes_back_to_an_older_policy(scratch, backend):
    with Served(scratch, backend=backend, workers=2) as gateway:
        first = revision(gateway)
        gateway.write("policy.yaml", CLOSED_POLICY)
        gateway.await_metric("policy_info", 0, revision=first)
        gateway.write("policy.yaml", FAILING_POLICY)
        gateway.await_metric("reload_failing", 2)
        counted = scrape(gateway.admin).total("reloads_total")

        os.kill(children(gateway.process.pid, "python|davgate")[0], signal.SIGKILL)
        eventually(lambda: "this worker cannot start" in gateway.stderr)
        assert {gateway.client("ana").get("/a.txt").status for _ in range(20)} == {404}
        gateway.await_metric("workers", 1)
        assert scrape(gateway.admin).total("reloads_total") == counted

        gateway.write("policy.yaml", OPEN_POLICY)
        gateway.await_policy(first)


def test_a_replica_that_never_heard_from_the_store_opens_nothing(scratch, backend):
    with redis_server(scratch) as redis:
        settings = {"url": redis.url, "require_snapshot": True}
        gateway = Served(scratch / "gateway", backend=backend, redis=settings)
        add_rules(redis.settings, scratch, {"path": "/a.txt", "who": "ben", "deny": "all"})
        redis.kill()

        def statuses():
            return [gateway.client(user).get("/a.txt").status for user in ("ana", "ben")]

        with gateway:
            state = Client(gateway.admin).get("/readyz")
            assert (state.status, state.json()["store"]) == (503, "down")
            assert "waiting for the store" in state.json()["why"]
            assert Client(gateway.admin).get("/healthz").status == 200
            assert scrape(gateway.admin).total("ready") == 0
            assert statuses() == [503, 503]
            assert gateway.record(path="/a.txt")["reason"] == "store_unavailable"
            redis.start()
            gateway.await_metric("ready", 1)
            assert statuses() == [200, 404]

        redis.kill()
        with gateway:  # now it has a snapshot
            assert Client(gateway.admin).get("/readyz").status == 200
            assert statuses() == [200, 404]


def test_without_require_snapshot_such_a_replica_serves_and_says_what_it_lacks(scratch, backend):
    with Served(scratch, backend=backend, redis=f"redis://{HOST}:{free_port()}") as gateway:
        state = Client(gateway.admin).get("/readyz")
        assert (state.status, state.json()["store"]) == (200, "down")
        assert "runtime rules" in state.json()["warning"]
        assert gateway.client("ana").get("/a.txt").status == 200


def test_tls_and_a_certificate_that_is_replaced(scratch, backend):
    authority, trusting = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trusting)
    old, new = authority.issue_cert(HOST), authority.issue_cert(HOST)
    tls = {"cert_file": "cert.pem", "key_file": "key.pem"}
    gateway = Served(scratch, backend=backend, tls=tls, client_tls=trusting)

    def pem(certificate):
        return certificate.cert_chain_pems[0].bytes().decode()

    def presented():
        with gateway.client().connect() as connection:
            return ssl.DER_cert_to_PEM_cert(connection.getpeercert(binary_form=True))

    gateway.write("cert.pem", pem(old))
    gateway.write("key.pem", old.private_key_pem.bytes().decode())
    with gateway, gateway.upload("/across-renewal") as upload:
        assert scrape(gateway.admin).total("certificate_expiry_timestamp_seconds") > 0
        gateway.write("cert.pem", pem(new))
        gateway.await_metric("reload_failing", 1, source="certificate")
        assert presented() == pem(old)
        gateway.write("key.pem", new.private_key_pem.bytes().decode())
        eventually(lambda: presented() == pem(new), "the new certificate")
        upload.send(b"lf")
        assert gateway.record(upload.reply())["protocol"] == "https"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"listen": "TAKEN"}, r"cannot listen on 127.0.0.1:\d+: Address already in use"),
        ({"audit_log": "state"}, "cannot open the audit log"),
        (
            {"tls": {"cert_file": "policy.yaml", "key_file": "policy.yaml"}},
            "contains no certificate",
        ),
        ({"shadow_policy": "missing.yaml", "workers": 2}, "missing.yaml: cannot be read"),
    ],
    ids=["port", "audit log", "certificate", "policy"],
)
def test_a_failed_start_says_why_in_a_line_and_a_hint(scratch, backend, settings, message):
    if "listen" in settings:
        settings = {"listen": backend.removeprefix("http://")}
    result = Gateway(scratch, backend=backend, **settings).cli("serve")
    problem, hint = result.stderr.splitlines()
    assert (result.returncode, result.stdout) == (2, "")
    assert re.search(message, problem)
    assert hint.startswith("  hint: ")
