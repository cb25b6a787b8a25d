"""GET of 1 KiB over 32 connections: one path, then 100,000 paths and 1,000 users."""

import random
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median

from tests.benchmarks import peers
from tests.benchmarks.load import Load, Request, Run
from tests.benchmarks.report import Row, interleave, ratio
from tests.benchmarks.rig import PASSWORD, TEAMS, USERS, Rig
from tests.support.client import Client, basic
from tests.support.gateway import Gateway

GATEWAY, SPREAD = "davgate", "davgate, 100,000 paths and 1,000 users"
LOGIN_PEERS = CADDY, NGINX = "Caddy, basicauth (bcrypt)", "nginx, auth_basic (apr1)"
LIMIT = "nginx, no login"

_BODY = random.Random(1).randbytes(1024)


def _load(rig: Rig, pairs: list[tuple[str, str]]) -> Load:
    logins = {user: {"Authorization": basic(user, PASSWORD)} for user in USERS}
    return Load(rig, [Request("GET", path, logins[user]) for path, user in pairs], 200, [_BODY])


def measure(rig: Rig, gateway: Gateway, quick: bool) -> Iterator[Row]:
    paths = _write_files(rig.root, files_per_folder=2 if quick else 100)
    users = USERS[: 10 if quick else None]
    chance = random.Random(2)
    one = _load(rig, [(paths[0], users[0])])
    # Three passes over the paths, so that a path does not always come with the same user.
    spread = [(p, chance.choice(users)) for p in chance.sample(paths, len(paths)) * 3]
    many = _load(rig, spread)
    seconds, rounds = (1, 1) if quick else (2, 15)
    with ExitStack() as stack:
        urls = {
            GATEWAY: gateway.url,
            CADDY: stack.enter_context(peers.caddy(rig)).url,
            NGINX: stack.enter_context(peers.nginx(rig, login=True)).url,
            LIMIT: stack.enter_context(peers.nginx(rig, login=False)).url,
        }
        for name, url in urls.items():
            assert Client(url).get(paths[0]).status == (200 if name == LIMIT else 401)
            _log_in(url, users if name == GATEWAY else users[:1], paths[0])
        runs = {name: partial(one.run, url, seconds) for name, url in urls.items()}
        runs[SPREAD] = partial(many.run, gateway.url, seconds)
        many.run(gateway.url, 3 * seconds)  # fills the caches, the backend's too
        yield from _rows(interleave(runs, rounds))


def _rows(runs: dict[str, list[Run]]) -> Iterator[Row]:
    rates = {name: [run.per_second for run in each] for name, each in runs.items()}
    waits = {name: [run.p99_ms for run in each] for name, each in runs.items()}
    for name in runs:
        yield Row(name, median(rates[name]), "req/s", detail=f"p99 {median(waits[name]):.1f} ms")
    peer = max(LOGIN_PEERS, key=lambda name: median(rates[name]))
    against = f"against {peer}"
    yield Row("1 KiB GET: rate", ratio(rates[GATEWAY], rates[peer]), at_least=1, detail=against)
    yield Row("1 KiB GET: p99", ratio(waits[GATEWAY], waits[peer]), at_most=1.5, detail=against)
    spread = ratio(rates[SPREAD], rates[GATEWAY])
    yield Row("1 KiB GET, spread: rate", spread, at_least=0.8, detail="against our one path")


def _write_files(root: Path, files_per_folder: int) -> list[str]:
    paths = []
    for folder in (f"data/t{team}/p{project}" for team in range(TEAMS) for project in range(10)):
        (root / folder).mkdir(parents=True, exist_ok=True)
        first, *others = names = [f"{folder}/file{n}.bin" for n in range(files_per_folder)]
        (root / first).write_bytes(_BODY)
        for name in others:
            (root / name).hardlink_to(root / first)
        paths += (f"/{name}" for name in names)
    return paths


def _log_in(url: str, users: tuple[str, ...], path: str) -> None:
    """Each user's first request pays for bcrypt, at the gateway as at Caddy."""

    def first_request(user):
        assert Client(url, {"Authorization": basic(user, PASSWORD)}).get(path).body == _BODY

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(first_request, users))
