"""Real file servers on loopback: `with serve("apache-dav", root) as url: ...`.

They ask for no login, so give them a scratch folder. Apache will not serve as root. Under root
the tree belongs to "nobody" while Apache runs, so take it from the `scratch` fixture, which
"nobody" can reach, and make folders in it with `write_tree`.
"""

import os
import pwd
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from tests.support import other_backends, web_servers
from tests.support.client import Client
from tests.support.processes import HOST, answers_http, eventually, free_port, stop
from tests.support.programs import require
from tests.support.trees import write_lines

NGINX_DAV = (
    "dav_methods PUT DELETE MKCOL COPY MOVE; dav_access user:rw all:r;"
    " dav_ext_methods PROPFIND OPTIONS LOCK UNLOCK; dav_ext_lock zone=locks;"
)
NGINX = {  # kind: (dynamic module, directives)
    "nginx-dav": ("dav_ext", f"autoindex on; {NGINX_DAV}"),
    "nginx-json": ("", "autoindex on; autoindex_format json;"),
    "nginx-xml": ("", "autoindex on; autoindex_format xml;"),
    "nginx-fancy": ("fancyindex", "fancyindex on;"),
}
APACHE = {  # kind: IndexOptions
    "apache-dav": "FancyIndexing",
    "apache-table": "FancyIndexing HTMLTable",
    "apache-plain": "",
    "apache-negotiating": "FancyIndexing",
}
# "apache-negotiating" serves files under other names, which no gateway can see: not in KINDS.
NEGOTIATING = (
    "Options +MultiViews\nAddHandler type-map var\n"
    "AddOutputFilterByType DEFLATE text/html text/plain"
)
OTHERS = ("lighttpd-dav", "caddy-browse", "rclone-dav", "rclone-http", "wsgidav", "python-http")
KINDS = (*NGINX, "apache-dav", "apache-table", "apache-plain", *OTHERS)
DAV_KINDS = ("apache-dav", "nginx-dav", "lighttpd-dav", "rclone-dav", "wsgidav")
ALL_KINDS = (*KINDS, *other_backends.KINDS)
ALL_DAV_KINDS = (*DAV_KINDS, *other_backends.DAV_KINDS)


def as_parameters(kinds, slow=()) -> list:
    """Those that `make test` does not install are left to `interop`, and so are the `slow`."""
    light = {*KINDS, *other_backends.LOGINS} - set(slow)
    return [pytest.param(k, marks=() if k in light else pytest.mark.interop) for k in kinds]


def _nginx(kind: str, root: Path, port: int, work: Path) -> list[str]:
    module, directives = NGINX[kind]
    http = "include /etc/nginx/mime.types; default_type application/octet-stream; charset utf-8;"
    http += " dav_ext_lock_zone zone=locks:1m;" if module == "dav_ext" else ""
    server = f'root "{root}"; location / {{ {directives} }}'
    return web_servers.nginx(port, work, server, http, module)


def _apache(kind: str, root: Path, port: int, work: Path) -> list[str]:
    negotiating = kind == "apache-negotiating"
    dav = negotiating or kind == "apache-dav"
    modules = ["dav", "dav_fs"] if dav else []
    modules += ["negotiation", "filter", "deflate"] if negotiating else []
    site = (
        f'DocumentRoot "{root}"\nDirectoryIndex index.html',
        f"IndexOptions Charset=UTF-8 {APACHE[kind]}",
        "HeaderName HEADER.html\nReadmeName README.html\nDefaultIcon /icons/unknown.gif",
        "AddIcon /icons/back.gif ..\nAddIcon /icons/folder.gif ^^DIRECTORY^^",
        "AddIcon /icons/blank.gif ^^BLANKICON^^",
        f'<Directory "{root}">\nOptions Indexes FollowSymLinks\nRequire all granted',
        "Dav On" if dav else "",
        NEGOTIATING if negotiating else "",
        "</Directory>",
    )
    return web_servers.apache(port, work, modules, *site)


def _lighttpd(root: Path, port: int, work: Path) -> list[str]:
    require("/usr/lib/lighttpd/mod_webdav.so")
    config = write_lines(
        work / "lighttpd.conf",
        'server.modules = ("mod_webdav", "mod_dirlisting")',
        f'server.bind = "{HOST}"\nserver.port = {port}',
        f'server.document-root = "{root}"\nserver.upload-dirs = ("{work}")',
        'server.stat-cache-engine = "disable"\nindex-file.names = ("index.html")',
        'mimetype.assign = (".html" => "text/html", ".txt" => "text/plain")',
        'dir-listing.activate = "enable"\ndir-listing.encoding = "utf-8"',
        f'webdav.activate = "enable"\nwebdav.sqlite-db-name = "{work}/dav.db"',
    )
    return [require("lighttpd"), "-D", "-f", config]


def _caddy(kind: str, root: Path, port: int, work: Path) -> list[str]:
    tries = "try_files {path} {path}/ =404" if kind == "caddy-trying" else ""
    config = write_lines(
        work / "Caddyfile",
        "{\nadmin off\nauto_https off\n}",
        f'http://:{port} {{\nbind {HOST}\nroot * "{root}"\n{tries}\nfile_server browse\n}}',
    )
    return [require("caddy"), "run", "--adapter", "caddyfile", "--config", config]


def _command(kind: str, root: Path, port: int, work: Path) -> list[str]:
    """Write the configuration into `work` and return the command line."""
    if kind in NGINX:
        return _nginx(kind, root, port, work)
    if kind in APACHE:
        return _apache(kind, root, port, work)
    if kind == "lighttpd-dav":
        return _lighttpd(root, port, work)
    if kind in ("caddy-browse", "caddy-trying"):
        return _caddy(kind, root, port, work)
    if kind in ("rclone-dav", "rclone-http"):
        protocol = "webdav" if kind == "rclone-dav" else "http"
        options = [f"--addr={HOST}:{port}", "--dir-cache-time=0s"]
        options += ["--config", write_lines(work / "rclone.conf")]
        return [require("rclone"), "serve", protocol, str(root), *options]
    if kind == "wsgidav":
        config = write_lines(work / "wsgidav.yaml", "property_manager: true", "lock_storage: true")
        options = [f"--host={HOST}", f"--port={port}", f"--root={root}", "--auth=anonymous"]
        return [require("wsgidav"), "--config", config, *options]
    return [sys.executable, "-m", "http.server", "-b", HOST, "-d", str(root), str(port)]


@contextmanager
def _lent_to_nobody(tree: Path) -> Iterator[None]:
    """Give `tree` to "nobody", then restore it; new entries go to the tree's owner."""
    nobody = pwd.getpwnam("nobody")
    probe = ["test", "-x", str(tree.parent)]
    if subprocess.call(probe, user=nobody.pw_uid, group=nobody.pw_gid, extra_groups=[]):
        raise PermissionError(f'Apache workers ("nobody") cannot reach {tree}')
    before = {path: path.lstat() for path in (tree, *tree.rglob("*"))}
    try:
        for path in before:
            os.lchown(path, nobody.pw_uid, nobody.pw_gid)
        yield
    finally:
        for path in (tree, *tree.rglob("*")):
            old = before.get(path, before[tree])
            with suppress(FileNotFoundError):
                os.lchown(path, old.st_uid, old.st_gid)


@contextmanager
def serve(kind: str, root: str | os.PathLike[str], port: int = 0) -> Iterator[str]:
    """Serve `root` with the backend `kind` and yield its URL, without a final slash.

    The files of some `other_backends` lie below a prefix, which the URL leaves out.
    """
    tree = Path(root).resolve(strict=True)
    if kind not in (*KINDS, *APACHE, "caddy-trying", *other_backends.KINDS):
        raise ValueError(f"unknown kind {kind!r}; choose from {', '.join(KINDS)}")
    if set(str(tree)) & set('"\\$\n{}*?['):
        raise ValueError(f"{tree} cannot be written safely in a server configuration")
    port = port or free_port()
    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=f"{kind}-")))
        if kind in other_backends.KINDS:
            behind = (
                stack.enter_context(serve("tomcat-dav", tree)) if kind == "tomcat-apache" else ""
            )
            commands = other_backends.commands(kind, tree, port, work, behind)
        else:
            commands = [_command(kind, tree, port, work)]
        log = stack.enter_context((work / "log").open("ab"))
        if kind in (*APACHE, *other_backends.APACHE) and os.geteuid() == 0:
            stack.enter_context(_lent_to_nobody(work))
            stack.enter_context(_lent_to_nobody(tree))
        homes = ("HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME", "XDG_CACHE_HOME")
        own = dict.fromkeys(homes, str(work)) | {"TREE": str(tree), "LC_ALL": "C.UTF-8"}
        for command in commands:
            process = subprocess.Popen(
                command,
                cwd=work,
                env=os.environ | own,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=0,  # Apache signals its whole group when it stops
            )
            stack.callback(stop, process)
        eventually(lambda: process.poll() is not None or answers_http(port), kind, timeout=90)
        if process.poll() is not None:
            output = (work / "log").read_text(errors="replace")
            raise RuntimeError(f"{kind} did not start:\n{output[-2000:]}")
        url = f"http://{HOST}:{port}"
        if kind == "sabre-nginx":
            eventually(lambda: Client(url).request("HEAD", "/").status != 502, "php-fpm")
        elif kind == "s3":
            other_backends.fill_bucket(url, tree)
        yield url
