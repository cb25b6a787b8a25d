"""What /metrics shows.

Requests are tallied in plain numbers, a batch at a time: prometheus-client's own counters take a
lock for each increment, and would cost more than the decision does. The library writes the page.
No label takes its value from a client.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import NamedTuple

from prometheus_client import Metric, generate_latest

from gateway.telemetry.record import LOGIN_FAILURES, Record


class Family(NamedTuple):
    kind: str
    help: str


class Sample(NamedTuple):
    """`suffix` names the part of a histogram."""

    family: str
    labels: dict[str, str]
    value: float
    suffix: str = ""


PREFIX = "davgate_"
FAMILIES = {
    "requests_total": Family("counter", "Requests, by how they ended."),
    "gateway_seconds": Family(
        "histogram", "Time that a request spent in the gateway, without waiting for the backend."
    ),
    "backend_seconds": Family("histogram", "Time that a request waited for the backend."),
    "body_bytes_total": Family("counter", "Body bytes from (in) and to (out) clients."),
    "decision_cache_total": Family("counter", "Decisions, by the cache tier that had them."),
    "hidden_entries_total": Family("counter", "Entries removed from listings."),
    "login_failures_total": Family("counter", "Requests whose credentials were refused."),
    "shadow_differences_total": Family(
        "counter", "Requests that the shadow policy decides differently."
    ),
    "audit_lost_total": Family("counter", "Audit records that could not be written."),
    "reloads_total": Family("counter", "Reloads, by source and result."),
    "reload_failing": Family("gauge", "Workers whose last reload of the source failed."),
    "policy_info": Family("gauge", "Workers that enforce this revision of the policy."),
    "shadow_policy_info": Family("gauge", "Workers that try this revision of the shadow policy."),
    "ready": Family("gauge", "Workers whose /readyz answers 200."),
    "store_state": Family("gauge", "Workers that see the store in this state."),
    "backend_up": Family("gauge", "Whether the mount's backend answered a probe."),
    "certificate_expiry_timestamp_seconds": Family("gauge", "When our TLS certificate expires."),
    "requests_in_flight": Family("gauge", "Requests being served."),
    "connections": Family("gauge", "Open client connections."),
    "workers": Family("gauge", "Worker processes that are serving."),
    "cpu_seconds_total": Family("counter", "Processor time used by the workers."),
    "resident_memory_bytes": Family("gauge", "Memory used by the workers (Linux only)."),
    "open_fds": Family("gauge", "File descriptors opened by the workers (Linux only)."),
}

_BOUNDS_MS = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1e3, 2.5e3, 1e4, 6e4)
_BOUND_LABELS = (*(str(bound / 1000) for bound in _BOUNDS_MS), "+Inf")


class _Histogram:
    __slots__ = ("counts", "total_ms")

    def __init__(self) -> None:
        self.counts = [0] * len(_BOUND_LABELS)
        self.total_ms = 0.0

    def add(self, ms: float) -> None:
        self.counts[bisect_left(_BOUNDS_MS, ms)] += 1
        self.total_ms += ms

    def samples(self, family: str, labels: dict[str, str]) -> Iterator[Sample]:
        for bound, count in zip(_BOUND_LABELS, accumulate(self.counts), strict=True):
            yield Sample(family, {**labels, "le": bound}, count, "_bucket")
        yield Sample(family, labels, sum(self.counts), "_count")
        yield Sample(family, labels, self.total_ms / 1000, "_sum")


class Metrics:
    """The tallies of one worker's requests."""

    def __init__(self) -> None:
        self._requests: dict[tuple[str | None, str, str, int], int] = defaultdict(int)
        self._cache: dict[str | None, int] = defaultdict(int)
        self._gateway = _Histogram()
        self._backends: dict[str | None, _Histogram] = defaultdict(_Histogram)
        self._bytes_in = self._bytes_out = self._hidden = 0
        self._shadow = {"allow": 0, "deny": 0}

    def observe(self, records: Iterable[Record]) -> None:
        for record in records:
            self._requests[record.action, record.decision, record.reason, record.status] += 1
            self._cache[record.cache] += 1
            self._bytes_in += record.bytes_in
            self._bytes_out += record.bytes_out
            self._hidden += record.hidden
            own_ms = record.duration_ms - record.backend_ms
            self._gateway.add(own_ms if own_ms > 0 else 0.0)
            if record.backend_ms:
                self._backends[record.mount].add(record.backend_ms)
            if record.shadow:
                self._shadow["allow" if record.shadow.get("decision") == "allow" else "deny"] += 1

    def samples(self) -> Iterator[Sample]:
        # Series that alerts watch start at zero, or `increase` would miss their first event.
        failures: dict[str, int] = dict.fromkeys(LOGIN_FAILURES, 0)
        for (action, decision, reason, status), count in self._requests.items():
            outcome = {"decision": decision, "reason": str(reason), "status": str(status)}
            yield Sample("requests_total", {"action": action or "none", **outcome}, count)
            if reason in failures:
                failures[reason] += count
        for reason, count in failures.items():
            yield Sample("login_failures_total", {"reason": str(reason)}, count)
        for tier in ("memory", "redis", "miss"):
            yield Sample("decision_cache_total", {"tier": tier}, self._cache[tier])
        yield Sample("body_bytes_total", {"direction": "in"}, self._bytes_in)
        yield Sample("body_bytes_total", {"direction": "out"}, self._bytes_out)
        yield Sample("hidden_entries_total", {}, self._hidden)
        for decision, count in self._shadow.items():
            yield Sample("shadow_differences_total", {"would": decision}, count)
        yield from self._gateway.samples("gateway_seconds", {})
        for mount, histogram in self._backends.items():
            yield from histogram.samples("backend_seconds", {"mount": mount or ""})


class _Exposition:
    def __init__(self, samples: Iterable[Sample]) -> None:
        self._sums: dict[tuple[str, str, tuple[tuple[str, str], ...]], float] = defaultdict(float)
        for family, labels, value, suffix in samples:
            self._sums[family, suffix, tuple(labels.items())] += value

    def collect(self) -> Iterable[Metric]:
        metrics = {
            name: Metric(PREFIX + name.removesuffix("_total"), family.help, family.kind)
            for name, family in FAMILIES.items()
        }
        for (name, suffix, labels), value in self._sums.items():
            metrics[name].add_sample(PREFIX + name + suffix, dict(labels), value)
        return metrics.values()


def render(samples: Iterable[Sample]) -> bytes:
    """Prometheus's text format. Samples of one series, from several workers, are summed."""
    return generate_latest(_Exposition(samples))
