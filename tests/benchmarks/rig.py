"""nginx as the backend and the gateway in front of it, each on a core of its own."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import bcrypt

from tests.support.backends import NGINX_DAV
from tests.support.gateway import Gateway
from tests.support.processes import HOST, eventually, free_port, listens, stop
from tests.support.programs import require

USERS = tuple(f"user{n}" for n in range(1000))
PASSWORD = "one password for all"
TEAMS = 100
# In force everywhere, so that no folder below /data is provably uniform.
HIDDEN_SUFFIX = ".key"

_CORES = sorted(os.sched_getaffinity(0))
PROXY_CORE, OTHER_CORE = _CORES[0], _CORES[-1]


def policy() -> dict:
    """1,000 rules. All may read and write /data and /open; only /open hides nothing."""
    everything = {"who": "authenticated", "allow": ["read", "write"]}
    rules = [
        {"path": "/open", **everything},
        {"path": "/data", **everything},
        {"path": f"/data/**/*{HIDDEN_SUFFIX}", "who": "everyone", "forbid": "all"},
    ]
    for n in range(1000 - len(rules)):
        team, project = n % TEAMS, n // TEAMS
        effect = {"deny": "write"} if n % 3 else {"allow": "manage"}
        rules.append({"path": f"/data/t{team}/p{project}", "who": f"group:team{team}", **effect})
    groups = {f"team{team}": USERS[team::TEAMS] for team in range(TEAMS)}
    return {"version": 1, "groups": groups, "rules": rules}


def bcrypt_hash() -> str:
    return bcrypt.hashpw(PASSWORD.encode(), bcrypt.gensalt(10)).decode()


@dataclass(frozen=True)
class Rig:
    folder: Path
    root: Path  # the backend's files
    backend: str  # its URL


@contextmanager
def run_rig() -> Iterator[Rig]:
    """Files lie in memory where possible: the disk is not what is measured."""
    memory = "/dev/shm" if Path("/dev/shm").is_dir() else None
    with tempfile.TemporaryDirectory(prefix="davgate-bench-", dir=memory) as name:
        folder = Path(name)
        root = folder / "files"
        for top in ("open", "data"):
            (root / top).mkdir(parents=True)
        os.sched_setaffinity(0, {OTHER_CORE})
        site = f'root "{root}"; location / {{ autoindex on; {NGINX_DAV} }}'
        http = "access_log off; sendfile on; dav_ext_lock_zone zone=locks:1m;"
        http += " client_body_buffer_size 512k;"  # or its small writes would limit every upload
        with run_nginx(folder / "backend", http, site, OTHER_CORE) as (url, _):
            yield Rig(folder, root, url)


@contextmanager
def run_gateway(rig: Rig, name: str = "gateway", **settings) -> Iterator[Gateway]:
    """The default configuration. Its embedded Redis shares its core."""
    gateway = Gateway(rig.folder / name, **{"policy": policy(), "backend": rig.backend} | settings)
    digest = bcrypt_hash()
    gateway.write("users.htpasswd", "".join(f"{user}:{digest}\n" for user in USERS))
    with ExitStack() as stack:
        with on_core(PROXY_CORE):
            stack.enter_context(gateway)
        yield gateway


def certificate(rig: Rig) -> dict[str, Path]:
    """The setting `tls`. The certificate signs itself."""
    files = {name: rig.folder / f"{name}.pem" for name in ("cert_file", "key_file")}
    if not files["cert_file"].exists():
        command = [require("openssl"), "req", "-x509", "-nodes", "-subj", "/CN=localhost"]
        command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
        command += ["-addext", f"subjectAltName=DNS:localhost,IP:{HOST}"]
        command += ["-out", files["cert_file"], "-keyout", files["key_file"]]
        subprocess.run(command, check=True, capture_output=True)
    return files


@contextmanager
def run_nginx(work: Path, http: str, server: str, core: int) -> Iterator[tuple[str, int]]:
    work.mkdir()
    port, temporary = free_port(), ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    lines = (
        f"load_module {require('/usr/lib/nginx/modules/ngx_http_dav_ext_module.so')};",
        f'daemon off; master_process off; pid "{work}/pid"; error_log stderr;',
        "events { worker_connections 8192; }",
        "http { client_max_body_size 0; keepalive_requests 10000000; charset utf-8;",
        *(f'{name}_temp_path "{work}/{name}";' for name in temporary),
        f"{http} server {{ listen {HOST}:{port} backlog=4096; {server}",
        "location = /nginx-status { stub_status; } } }",
    )
    (work / "nginx.conf").write_text("\n".join(lines))
    command = [require("nginx"), "-e", "stderr", "-p", str(work), "-c", "nginx.conf"]
    with run_server(command, work, port, core) as pid:
        yield f"http://{HOST}:{port}", pid


@contextmanager
def run_server(command: list[str], work: Path, port: int, core: int) -> Iterator[int]:
    homes = dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"), str(work))
    with (work / "log").open("ab") as log, on_core(core):
        process = subprocess.Popen(
            command, cwd=work, env=os.environ | homes, stdout=log, stderr=log, process_group=0
        )
    try:
        eventually(lambda: process.poll() is not None or listens(port), command[0])
        assert process.poll() is None, (work / "log").read_text()
        yield process.pid
    finally:
        stop(process)


@contextmanager
def on_core(core: int) -> Iterator[None]:
    """Processes that are started in the block inherit the core."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {core})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def memory_mb(pid: int, field: str = "VmRSS") -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


@contextmanager
def peak_memory(pid: int) -> Iterator[list[float]]:
    """After the block the list holds the resident MB at its start, and the most during it."""
    with suppress(OSError):  # without the reset the peak is that of the process's whole life
        Path(f"/proc/{pid}/clear_refs").write_text("5")
    figures = [memory_mb(pid)]
    yield figures
    figures.append(memory_mb(pid, "VmHWM"))


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
