"""Real Redis servers on loopback, and the faults that they suffer.

    with redis_server(folder) as redis:
        redis.url, redis.settings    # for a configuration file; for open_store
        redis.call("DBSIZE")
        redis.kill(); redis.start()  # comes back with its data
        redis.freeze(); redis.thaw()
        redis.empty()                # FLUSHALL; `restart(empty=True)` loses the files instead

`sentinel_group` and `cluster` build the larger set-ups.
"""

import shutil
import signal
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.crc import key_slot
from redis.retry import Retry

from gateway.config.store import StoreSettings
from gateway.store.redis.embedded import find_server
from tests.support.processes import HOST, eventually, free_port
from tests.support.programs import missing, require

SLOT = key_slot(b"davgate")


class RedisServer:
    """`lines` are added to its configuration file."""

    def __init__(self, folder, *lines, password=None, program=None, sentinel=False):
        self.port = free_port()
        self.address = f"{HOST}:{self.port}"
        self.url = f"redis://{self.address}/0"
        self.folder = Path(folder) / f"redis-{self.port}"
        self.data = self.folder / "data"
        self.process = None
        self._password = password
        self._command = [program or require("redis-server"), self.folder / "redis.conf"]
        self._command += ["--sentinel"] if sentinel else []
        base = [f"bind {HOST}", f"port {self.port}", f'dir "{self.data}"']
        if not sentinel:
            base += ['save ""', "appendonly yes", "repl-diskless-sync-delay 0"]
            # With everysec, Redis answers a write but holds it back while the disk is busy, so a
            # kill or a copy of its files would now and then lose what a test had just stored.
            base.append("appendfsync always")
        if password:
            base.append(f"requirepass {password}")
        self.folder.mkdir(parents=True)
        (self.folder / "redis.conf").write_text("\n".join([*base, *lines, ""]))

    @property
    def settings(self):
        return StoreSettings.model_validate(self.url)

    def call(self, *command):
        """One command, with its raw reply."""
        options = {"socket_timeout": 10, "retry": Retry(NoBackoff(), 0), "protocol": 2}
        with Redis(HOST, self.port, password=self._password, **options) as client:
            client.response_callbacks.clear()
            return client.execute_command(*command)

    def start(self):
        self.data.mkdir(exist_ok=True)
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log, process_group=0)
        eventually(self._answers, "Redis")

    def kill(self):
        self.process.kill()
        self.process.wait()

    stop = kill

    def restart(self, empty=False):
        self.kill()
        if empty:
            shutil.rmtree(self.data)
        self.start()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def empty(self):
        self.call("FLUSHALL")

    def has_replicas(self, count):
        """A new replica is online up to a second before writes reach it, so one is tried."""
        if self.call("INFO", "replication").count(b"state=online") != count:
            return False
        with Redis(HOST, self.port, password=self._password, protocol=2) as client:
            client.eval("redis.call('PUBLISH', 'probe', '')", 0)
            return client.wait(count, 200) >= count

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with suppress(RedisError):
            return self.call("PING")


@contextmanager
def redis_server(folder, *lines, **options):
    server = RedisServer(folder, *lines, **options)
    try:
        server.start()
        yield server
    finally:
        if server.process:
            server.kill()


@contextmanager
def sentinel_group(folder, sentinel_password=None, program=None):
    """`.master`, `.replica`, `.sentinel`, and `.config` for the `redis` setting."""
    with ExitStack() as stack:

        def start(*lines, **options):
            return stack.enter_context(redis_server(folder, *lines, program=program, **options))

        master = start()
        replica = start(f"replicaof {HOST} {master.port}")
        eventually(lambda: master.has_replicas(1), "the replica")
        lines = (
            f"sentinel monitor files {HOST} {master.port} 1",
            "sentinel down-after-milliseconds files 1500",
            "sentinel failover-timeout files 5000",
        )
        sentinel = start(*lines, sentinel=True, password=sentinel_password)

        def knows_replica():
            found = sentinel.call("SENTINEL", "REPLICAS", "files")
            return found and found[0][found[0].index(b"master-link-status") + 1] == b"ok"

        eventually(knows_replica, "the sentinel")
        config = {"sentinel": {"master": "files", "nodes": [sentinel.address]}}
        yield SimpleNamespace(master=master, replica=replica, sentinel=sentinel, config=config)


@contextmanager
def cluster(folder, program=None, replica=False):
    """Three masters as `.nodes`, and `.config` for the `redis` setting.

    The first holds the gateway's keys. With `replica`, it has one: `.replica`.
    """
    with ExitStack() as stack:
        buses = [free_port() for _ in range(3 + replica)]
        lines = "cluster-enabled yes", "cluster-node-timeout 3000"
        servers = [
            stack.enter_context(
                redis_server(folder, *lines, f"cluster-port {bus}", program=program)
            )
            for bus in buses
        ]
        nodes, spare = servers[:3], servers[3] if replica else None
        shares = [(0, 5460), (5461, 10922), (10923, 16383)]
        shares.sort(key=lambda share: not share[0] <= SLOT <= share[1])
        for epoch, (node, slots) in enumerate(zip(nodes, shares, strict=True), 1):
            node.call("CLUSTER", "SET-CONFIG-EPOCH", epoch)
            node.call("CLUSTER", "ADDSLOTSRANGE", *slots)
        for server in servers[1:]:
            server.call("CLUSTER", "MEET", HOST, nodes[0].port, buses[0])
        eventually(
            lambda: all(b"cluster_state:ok" in each.call("CLUSTER", "INFO") for each in servers),
            "the cluster",
        )
        if spare:
            spare.call("CLUSTER", "REPLICATE", nodes[0].call("CLUSTER", "MYID"))
            eventually(lambda: nodes[0].has_replicas(1), "the replica")
            eventually(lambda: all(b"slave" in n.call("CLUSTER", "NODES") for n in nodes), "gossip")
        config = {"cluster": [node.address for node in nodes]}
        yield SimpleNamespace(nodes=nodes, replica=spare, config=config)


def move_slot(source, target):
    """Reshard the gateway's keys, a few at a time, as `redis-cli --cluster reshard` does."""
    source_id, target_id = source.call("CLUSTER", "MYID"), target.call("CLUSTER", "MYID")
    target.call("CLUSTER", "SETSLOT", SLOT, "IMPORTING", source_id)
    source.call("CLUSTER", "SETSLOT", SLOT, "MIGRATING", target_id)
    while keys := source.call("CLUSTER", "GETKEYSINSLOT", SLOT, 3):
        source.call("MIGRATE", HOST, target.port, "", 0, 10_000, "KEYS", *keys)
    for node in target, source:
        node.call("CLUSTER", "SETSLOT", SLOT, "NODE", target_id)


def valkey():
    """The program that the embedded store runs, for `program=`."""
    found = find_server()
    return found if "valkey" in Path(found).name else missing("valkey-server")
