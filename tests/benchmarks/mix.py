"""The small requests of WebDAV clients, each against Caddy's rate for the same."""

import ssl
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import median
from typing import NamedTuple

from redis import Redis

from tests.benchmarks import peers, works
from tests.benchmarks.load import Load
from tests.benchmarks.report import Row, interleave, ratio
from tests.benchmarks.rig import OTHER_CORE, Rig, certificate, run_gateway, run_nginx
from tests.benchmarks.works import PASSWORD_LOGIN, WORKS, Work
from tests.support.client import Client
from tests.support.gateway import Gateway


class Site(NamedTuple):
    gateway: Gateway
    ours: Client
    caddy: Client
    logins: dict
    backend_requests: Callable[[], int]
    store_reads: Callable[[], int]


def measure(rig: Rig, quick: bool, wanted: Sequence[Work] = WORKS) -> Iterator[Row]:
    count, seconds, rounds = (5, 1, 1) if quick else (500, 2, 7)
    works.write_files(rig.root, count)
    for name in dict.fromkeys(work.site for work in wanted):
        with run_site(rig, name, count) as site:
            for work in (each for each in wanted if each.site == name):
                ours = checked_load(rig, work, site.ours, site.logins[work.login], count, True)
                theirs = checked_load(rig, work, site.caddy, PASSWORD_LOGIN, count, False)
                trips = _round_trips(site, work)
                runs = {
                    "ours": partial(ours.run, site.ours.url, seconds),
                    "caddy": partial(theirs.run, site.caddy.url, seconds),
                }
                rates = [
                    [run.per_second for run in each] for each in interleave(runs, rounds).values()
                ]
                detail = "{:,.0f} a second; Caddy {:,.0f}; ".format(*map(median, rates)) + trips
                yield Row(f"{work.name}: rate", ratio(*rates), at_least=work.mark, detail=detail)


@contextmanager
def run_site(rig: Rig, name: str, count: int) -> Iterator[Site]:
    with ExitStack() as stack:
        if name == "unknown":
            server = f'root "{rig.root}"; {works.UNKNOWN_SERVER}'
            second = run_nginx(
                rig.folder / name, "access_log off; sendfile on;", server, OTHER_CORE
            )
            rig = Rig(rig.folder, rig.root, stack.enter_context(second)[0])
        settings, trust = works.settings_of(name, rig.folder), None
        if name == "tls":
            settings |= {"tls": (tls := certificate(rig))}
            settings["client_tls"] = trust = ssl.create_default_context(cafile=tls["cert_file"])
        gateway = stack.enter_context(run_gateway(rig, f"gateway-{name}", **settings))
        caddy = stack.enter_context(peers.caddy(rig, tls=name == "tls"))
        ours = gateway.client(headers=PASSWORD_LOGIN)
        store = stack.enter_context(
            Redis(unix_socket_path=str(gateway.folder / "state/store/server.sock"))
        )
        store.response_callbacks.clear()
        yield Site(
            gateway,
            ours,
            Client(caddy.url, PASSWORD_LOGIN, trust),
            works.prepare(name, ours, rig.root, count),
            lambda: int(Client(rig.backend).get("/nginx-status").text.split()[9]),
            lambda: works.store_reads(store.execute_command("INFO", "stats")),
        )


def checked_load(rig: Rig, work: Work, client: Client, login: dict, count: int, ours: bool) -> Load:
    """Each request is sent once and its answer checked. Under load, no other answer is right."""
    requests, bodies = [], set()
    for request in map(work.request, range(count)):
        requests.append(request := request._replace(headers=request.headers | login))
        reply = client.request(*request)
        assert reply.status == work.status, reply
        assert work.is_right(reply, ours), reply
        if request.method == "PUT":
            assert (rig.root / request.target[1:]).read_bytes() == request.body
        bodies.add(reply.body)
    return Load(rig, requests, work.status, bodies)


def _round_trips(site: Site, work: Work) -> str:
    """For a request that is alone. The fewest of several, as the gateway also polls."""
    counts = []
    for request in [work.request(0)] * 5:
        before = site.backend_requests(), site.store_reads()
        site.ours.request(*request._replace(headers=request.headers | site.logins[work.login]))
        counts.append((site.backend_requests() - before[0] - 1, site.store_reads() - before[1] - 1))
    return "round trips: backend {}, Redis {}".format(*map(min, zip(*counts, strict=True)))
