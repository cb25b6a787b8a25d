import subprocess

from gateway.refusals import Reason
from gateway.telemetry.metrics import Metrics, Sample, render
from gateway.telemetry.record import Record
from gateway.telemetry.worker_metrics import WorkerMetrics
from tests.support.programs import require
from tests.telemetry.scrape import Page


def download(**values):
    values = {"decision": "allow", "reason": Reason.ALLOW_RULE, "status": 200} | values
    return Record(0, "id", "GET", action="download", **values)


def samples(*records):
    metrics = Metrics()
    metrics.observe(records)
    return list(metrics.samples())


def page(samples):
    return Page(render(samples).decode())


def test_requests_are_tallied():
    shown = page(
        samples(
            download(cache="memory", bytes_out=10, hidden=2, shadow={"decision": "deny"}),
            download(cache="redis", bytes_in=3, bytes_out=5),
            download(decision="deny", reason=Reason.BAD_TOKEN, status=401),
            download(decision="deny", reason=Reason.LOGIN_REQUIRED, status=401),
        )
    )
    assert shown.total("requests_total", action="download", reason="allow_rule", status="200") == 2
    assert shown.total("requests_total", decision="deny") == 2
    assert shown.total("login_failures_total") == 1
    assert shown.total("decision_cache_total", tier="redis") == 1
    assert shown.total("body_bytes_total", direction="out") == 15
    assert shown.total("body_bytes_total", direction="in") == 3
    assert shown.total("hidden_entries_total") == 2
    assert shown.total("shadow_differences_total", would="deny") == 1
    assert 'davgate_shadow_differences_total{would="allow"} 0.0' in shown.text


def test_the_backends_time_is_kept_apart_from_ours():
    shown = page(samples(download(mount="/", duration_ms=201, backend_ms=200), download()))
    assert shown.total("gateway_seconds_bucket", le="0.0005") == 1
    assert shown.total("gateway_seconds_bucket", le="0.001") == 2
    assert shown.total("gateway_seconds_sum") == 0.001
    assert shown.total("backend_seconds_bucket", mount="/", le="0.1") == 0
    assert shown.total("backend_seconds_bucket", mount="/", le="+Inf") == 1


def test_series_do_not_grow_with_users_paths_or_methods():
    many = [download(user=f"u{n}", path=f"/{n}", rule=f"r{n}", client_ip=str(n)) for n in range(99)]
    many[0].method = "BREW"
    assert len(samples(*many)) == len(samples(download()))


def test_workers_are_summed_and_a_dead_one_keeps_only_its_counts(tmp_path):
    workers = [WorkerMetrics(tmp_path, worker) for worker in (1, 2)]
    for worker in workers:
        worker.post([*samples(download()), Sample("workers", {}, 1)])
    assert page(workers[0].read_all()).total("workers") == 2
    workers[1].retire()
    shown = page(workers[0].read_all())
    assert shown.total("workers") == 1
    assert shown.total("requests_total") == shown.total("gateway_seconds_count") == 2


def test_promtool_accepts_the_page():
    text = render(samples(download(mount='/odd "name"', duration_ms=2, backend_ms=1)))
    run = subprocess.run([require("promtool"), "check", "metrics"], input=text, capture_output=True)
    assert run.returncode == 0, run.stdout + run.stderr
