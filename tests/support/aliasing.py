"""A WebDAV server in memory that finds a file for a name by any combination of habits.

Each habit is one that some real server or proxy has. No real server combines them at will.
"""

import re
import unicodedata
from dataclasses import dataclass
from fnmatch import fnmatchcase
from hashlib import sha1
from random import Random
from urllib.parse import quote, unquote, urlsplit

from tests.support.peers import Scripted, response


def _each_name(change):
    return lambda path: "/".join(map(change, path.split("/")))


def _last_name(change):
    return lambda path: path.rpartition("/")[0] + "/" + change(path.rpartition("/")[2])


def _unless_dots(change):
    return lambda name: name if name in (".", "..") else change(name)


REWRITES = {
    "parameters": _each_name(lambda name: name.partition(";")[0]),
    "last parameter": _last_name(lambda name: name.partition(";")[0]),
    "query": lambda path: re.split("[?#]", path)[0],
    "decoding": lambda path: unquote(path, errors="surrogateescape"),
    "spaces": _each_name(lambda name: name.rstrip(" ")),
    "white space": _each_name(str.strip),
    "dots": _each_name(_unless_dots(lambda name: name.rstrip("."))),
    "streams": _last_name(lambda name: name.partition(":")[0]),
    "backslashes": lambda path: path.replace("\\", "/"),
    "width": lambda path: unicodedata.normalize("NFKC", path),
    "joiners": lambda path: path.replace("\u200c", ""),
    "bad bytes": lambda path: path.encode(errors="surrogateescape").decode(errors="ignore"),
}
_RARE = {"escapes": lambda path: path.replace("\\", "")}
ON_WRITING = {
    "trimming": _last_name(str.strip),
    "undotting": _last_name(lambda name: name.rstrip(". ")),
    "dropping": _last_name(lambda name: re.sub(r'[<>:"|?*]', "", name)),
}
_OTHERS = ("case", "wildcards", "extra path", "suffix", "inner 404", "no dot-files")
_SERVERS = (None, "Apache/2.4.62 (Debian)", "nginx/1.22.1", "rclone/v1.60", "lighttpd/1.4", "Caddy")
_DATE = "Mon, 05 Jan 2026 10:00:00 GMT"


@dataclass(frozen=True)
class Habits:
    rewrites: tuple[str, ...] = ()  # in the order in which they apply
    on_writing: tuple[str, ...] = ()
    others: tuple[str, ...] = ()
    server: str | None = None  # what it claims to be
    unlisted: tuple[str, ...] = ()  # names that PROPFIND knows nothing of

    @classmethod
    def draw(cls, random: Random) -> "Habits":
        rewrites = random.sample(sorted(REWRITES), random.randint(1, 6))
        on_writing = random.sample(sorted(ON_WRITING), random.randint(0, 2))
        others, server = random.sample(_OTHERS, random.randint(0, 3)), random.choice(_SERVERS)
        if random.random() < 0.2:
            rewrites.insert(random.randint(0, len(rewrites)), random.choice(sorted(_RARE)))
        return cls(tuple(rewrites), tuple(on_writing), tuple(others), server)


class Aliasing(Scripted):
    """`files` maps a path without its first slash to bytes, or to None for a folder."""

    def __init__(self, habits: Habits, files=None):
        super().__init__()
        self.habits = habits
        self.fill(files or {})

    def fill(self, files) -> None:
        folders = {path[: slash.start()] for path in files for slash in re.finditer("/", path)}
        self.files = dict.fromkeys({"", *folders}) | files

    def _answer(self, request):
        def serve(request, connection):
            if connection.read_body(request):
                status, body, headers = self._serve_request(request)
                whole = response(status, body, {"Server": self.habits.server, **headers})
                cut = len(whole) - len(body) if request.method == "HEAD" else None
                connection.send(whole[:cut])

        return serve

    def _serve_request(self, request):
        method = request.method
        path = self._find(request.target, creating=method in ("PUT", "MKCOL"))
        if method == "OPTIONS":
            return 200, b"", {"DAV": "1"}
        if method in ("GET", "HEAD"):
            return self._get(path)
        if method == "PROPFIND":
            return self._propfind(path, request)
        if method not in ("PUT", "MKCOL", "DELETE", "COPY", "MOVE"):
            status = 405
        elif method in ("PUT", "MKCOL"):
            status = self._store({path: bytes(request.body) if method == "PUT" else None})
        elif path not in self.files or not path:
            status = 404
        else:
            status = self._transfer(method, path, request)
        return status, b"", {}

    def _find(self, target: str, creating=False) -> str:
        text = unquote(target.partition("?")[0], errors="surrogateescape").rstrip("/")
        for habit in self.habits.rewrites:
            text = (REWRITES | _RARE)[habit](text)
        for habit in self.habits.on_writing if creating else ():
            text = ON_WRITING[habit](text)
        path = ""
        for name in text.split("/"):
            if name == "..":
                path = path.rpartition("/")[0]
            elif name not in ("", "."):
                if self.files.get(path) is not None and "extra path" in self.habits.others:
                    break
                path = self._child(path, name)
        return path

    def _child(self, folder: str, name: str) -> str:
        exact, others = f"{folder}/{name}".lstrip("/"), self.habits.others
        for path in () if exact in self.files else self._children(folder):
            real = path.rpartition("/")[2]
            if "case" in others and real.lower() == name.lower():
                return path
            if "wildcards" in others and fnmatchcase(real, name.replace("<", "*")):
                return path
        return exact

    def _children(self, folder: str) -> list[str]:
        return [path for path in sorted(self.files) if path and path.rpartition("/")[0] == folder]

    def _get(self, path):
        if path not in self.files and "suffix" in self.habits.others:
            path += ".html"
        if (content := self.files.get(path)) is None:
            for_folder = 200 if self.habits.unlisted else 405
            return for_folder if path in self.files else 404, b"", {}
        tag = sha1(path.encode(errors="surrogateescape") + content).hexdigest()
        return 200, content, {"ETag": f'"{tag}"', "Last-Modified": _DATE}

    def _propfind(self, path, request):
        is_listed = set(self.habits.unlisted).isdisjoint
        if path in self.files and is_listed(path.split("/")):
            below = [] if request.headers.get("Depth") == "0" else self._children(path)
            below = [each for each in below if is_listed(each.split("/"))]
            if "no dot-files" in self.habits.others:
                below = [each for each in below if "/." not in f"/{each}"]
            entries = "".join(map(self._entry, [path, *below]))
        elif "inner 404" in self.habits.others:
            entries = _entry(request.target, "", "404 Not Found")
        else:
            return 404, b"", {}
        body = f'<?xml version="1.0"?><multistatus xmlns="DAV:">{entries}</multistatus>'
        return 207, body.encode(), {"Content-Type": "application/xml"}

    def _entry(self, path: str) -> str:
        href = quote(f"/{path}", errors="surrogateescape")
        if self.files[path] is None:
            return _entry(href.rstrip("/") + "/", "<resourcetype><collection/></resourcetype>")
        return _entry(href, f"<resourcetype/><getetag>{self.files[path].hex()}</getetag>")

    def _transfer(self, method, path, request) -> int:
        tree = {p: c for p, c in self.files.items() if p == path or p.startswith(f"{path}/")}
        status = 204
        if method != "DELETE":
            to = self._find(urlsplit(request.headers["Destination"]).path, creating=True)
            if to in self.files and request.headers.get("Overwrite") == "F":
                return 412
            if to in tree:
                return 403
            status = self._store({to + old[len(path) :]: tree[old] for old in sorted(tree)})
        if method != "COPY" and status < 300:
            self.files = {p: c for p, c in self.files.items() if p not in tree}
        return status

    def _store(self, tree) -> int:
        top, content = next(iter(tree.items()))
        if self.files.get(top.rpartition("/")[0], b"") is not None:
            return 409
        existed = top in self.files
        if existed and (content is None or self.files[top] is None):
            return 405
        self.files = self.files | tree
        return 204 if existed else 201


def _entry(href: str, properties: str, status="200 OK") -> str:
    return (
        f"<response><href>{href.replace('&', '&amp;')}</href><propstat><prop>{properties}</prop>"
        f"<status>HTTP/1.1 {status}</status></propstat></response>"
    )
