"""The proxies that the gateway is held against. Each has the gateway's core and writes a log."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from tests.benchmarks.rig import (
    PASSWORD,
    PROXY_CORE,
    USERS,
    Rig,
    bcrypt_hash,
    certificate,
    run_nginx,
    run_server,
)
from tests.support.processes import HOST, free_port
from tests.support.programs import require


class Proxy(NamedTuple):
    url: str
    pid: int


@contextmanager
def caddy(rig: Rig, tls: bool = False) -> Iterator[Proxy]:
    """`basicauth` with bcrypt. Caddy remembers each password that it has checked."""
    work, port = rig.folder / "caddy", free_port()
    work.mkdir(exist_ok=True)
    scheme = "https" if tls else "http"
    lines = (
        "{\nadmin off\nauto_https off\nservers {\nprotocols h1\n}\n}",
        f"{scheme}://:{port} {{\nbind {HOST}",
        'tls "{cert_file}" "{key_file}"'.format(**certificate(rig)) if tls else "",
        f'log {{\noutput file "{work}/access.log"\n}}',
        f"basicauth {{\n{USERS[0]} {bcrypt_hash()}\n}}",
        f"reverse_proxy {rig.backend}\n}}\n",
    )
    (work / "Caddyfile").write_text("\n".join(lines))
    command = [require("caddy"), "run", "--adapter", "caddyfile", "--config", "Caddyfile"]
    with run_server(command, work, port, PROXY_CORE) as pid:
        yield Proxy(f"{scheme}://{HOST}:{port}", pid)


@contextmanager
def nginx(rig: Rig, login: bool) -> Iterator[Proxy]:
    """`auth_basic` with apr1, since nginx would hash bcrypt anew for each request.

    Its file has one user, which is its best case: it reads the file for each request too.
    """
    name = "nginx-login" if login else "nginx-open"
    users = rig.folder / f"{name}.htpasswd"
    htpasswd = [require("htpasswd"), "-cbm", users, USERS[0], PASSWORD]
    subprocess.run(htpasswd, check=True, capture_output=True)
    upstream = f"upstream files {{ server {rig.backend.removeprefix('http://')}; keepalive 64; }}"
    guard = f'auth_basic files; auth_basic_user_file "{users}";' if login else ""
    forward = 'proxy_pass http://files; proxy_http_version 1.1; proxy_set_header Connection "";'
    http, server = f"access_log access.log; {upstream}", f"location / {{ {guard} {forward} }}"
    with run_nginx(rig.folder / name, http, server, PROXY_CORE) as (url, pid):
        yield Proxy(url, pid)
