"""Real clients behind the same few operations: `with Gio(home, url) as client: ...`.

`url` is a folder's, with a final slash, and names are relative to it. An operation has reached
the server when it returns, and raises one of FAILURES if the client reports a failure.
"""

import json
import os
import re
import shutil
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import quote

import pytest

from tests.interop.clients.home import PASSWORD, USER, ClientError, Home, with_scheme
from tests.support.gateway import password
from tests.support.processes import eventually, is_running
from tests.support.programs import NODE_MODULES, missing, require
from tests.support.trees import write_tree

FAILURES = (ClientError, FileNotFoundError, PermissionError)


class FileManager:
    def __init__(self, home: Home, url: str):
        self.home = home
        self.url = url

    def __enter__(self):
        with ExitStack() as stack:
            self._connect(stack)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def _connect(self, stack: ExitStack) -> None:
        """Log in or mount, and leave on `stack` what undoes it."""


class Gio(FileManager):
    """gvfs, through which GNOME's programs reach WebDAV."""

    def _connect(self, stack):
        require("/usr/libexec/gvfsd-dav")
        self.home.env |= {"GVFS_DISABLE_FUSE": "1", "GIO_USE_VOLUME_MONITOR": "unix"}
        stack.enter_context(self.home.session_bus())
        self._gio("mount", self._uri(""), stdin=f"{PASSWORD}\n")

    def _gio(self, *arguments, stdin=""):
        return self.home.run(require("gio"), *arguments, stdin=stdin)

    def _uri(self, name):
        return with_scheme(self.url, "dav", USER) + quote(name)

    def names(self, folder=""):
        return set(self._gio("list", "--hidden", self._uri(folder)).splitlines())

    def upload(self, source, name):
        self._gio("copy", source, self._uri(name))

    def download(self, name, target):
        self._gio("copy", self._uri(name), target)

    def rename(self, old, new):
        self._gio("move", "--no-copy-fallback", self._uri(old), self._uri(new))

    def make_folder(self, name):
        self._gio("mkdir", self._uri(name))

    def delete(self, name):
        self._gio("remove", self._uri(name))

    delete_folder = delete


class Kio(FileManager):
    """KIO, through which KDE's programs reach WebDAV."""

    def _connect(self, stack):
        self.home.env |= {"QT_QPA_PLATFORM": "offscreen", "KDE_FORK_SLAVES": "1"}
        # Or it waits for a click whenever a URL has a login and the first answer is not 401.
        write_tree(self.home.folder, {".config/kioslaverc": "no-spoof-check=true\n"})
        stack.enter_context(self.home.session_bus())

    def _kio(self, *arguments):
        return self.home.run(require("kioclient5"), "--noninteractive", *arguments)

    def _uri(self, name):
        return with_scheme(self.url, "webdav", f"{USER}:{PASSWORD}") + quote(name)

    def names(self, folder=""):
        return set(self._kio("ls", self._uri(folder)).splitlines()) - {".", ""}

    def upload(self, source, name):
        self._kio("--overwrite", "copy", source, self._uri(name))

    def download(self, name, target):
        self._kio("copy", self._uri(name), target)

    def rename(self, old, new):
        self._kio("move", self._uri(old), self._uri(new))

    def make_folder(self, name):
        """kioclient5 has no command for it, but makes the folders that it copies."""
        self._kio("copy", write_tree(self.home.folder / "empty", {}), self._uri(name))

    def delete(self, name):
        self._kio("remove", self._uri(name))

    delete_folder = delete


class Lftp(FileManager):
    def command(self, *words):
        # With PROPFIND on, `put` ends with a PROPPATCH that has a header line after its body.
        propfind = "off" if words[0] == "put" else "on"
        settings = f"set cmd:fail-exit on; set net:max-retries 1; set http:use-propfind {propfind}"
        line = " ".join(f'"{word}"' for word in words)
        script = f"{settings}; open -u {USER},{PASSWORD} {self.url}; {line}"
        return self.home.run(require("lftp"), "--norc", "-c", script)

    def names(self, folder=""):
        lines = self.command("cls", "-1", "-a", "--basename", f"./{folder}").splitlines()
        return {line.rstrip("/") for line in lines} - {".", ".."}

    def upload(self, source, name):
        self.command("put", source, "-o", name)

    def download(self, name, target):
        self.command("get", name, "-o", target)

    def rename(self, old, new):
        self.command("mv", old, new)

    def make_folder(self, name):
        self.command("mkdir", name)

    def delete(self, name):
        self.command("rm", name)

    def delete_folder(self, name):
        self.command("rmdir", name)


class Fsspec(FileManager):
    """webdav4's file system, through which pandas and DVC reach WebDAV."""

    def _connect(self, stack):
        try:
            from webdav4.fsspec import WebdavFileSystem
        except ImportError:
            missing("webdav4")
        options = {"trust_env": False, "timeout": 60, "skip_instance_cache": True}
        self.files = WebdavFileSystem(self.url, auth=(USER, PASSWORD), **options)
        stack.callback(self.files.client.http.close)

    def names(self, folder=""):
        return {Path(name).name for name in self.files.ls(folder, detail=False)}

    def upload(self, source, name):
        self.files.put_file(str(source), name)

    def download(self, name, target):
        self.files.get_file(name, str(target))

    def rename(self, old, new):
        self.files.mv(old, new, recursive=True)

    def make_folder(self, name):
        self.files.mkdir(name, create_parents=False)

    def delete(self, name):
        self.files.rm_file(name)

    def delete_folder(self, name):
        self.files.rmdir(name)


class NpmWebdav(FileManager):
    """The `webdav` package of npm."""

    def call(self, method, *arguments):
        package = NODE_MODULES / "webdav"
        if not package.exists():
            missing("webdav from npm")
        script = Path(__file__).with_name("npm_webdav.mjs")
        call = json.dumps([method, *arguments], default=str)
        return json.loads(
            self.home.run(require("node"), script, package, self.url, USER, PASSWORD, call)
        )

    def names(self, folder=""):
        return {entry["basename"] for entry in self.call("getDirectoryContents", f"/{folder}")}

    def upload(self, source, name):
        self.call("upload", source, name)

    def download(self, name, target):
        self.call("download", name, target)

    def rename(self, old, new):
        self.call("moveFile", old, new)

    def make_folder(self, name):
        self.call("createDirectory", name)

    def delete(self, name):
        self.call("deleteFile", name)

    def delete_folder(self, name):
        self.call("deleteFile", f"{name}/")


class Davfs(FileManager):
    """A davfs2 mount. It locks each file that is open for writing."""

    def _connect(self, stack):
        program = require("mount.davfs")
        if not Path("/dev/fuse").exists():
            pytest.skip("davfs2 needs /dev/fuse")
        if os.geteuid() != 0:
            pytest.skip("only root may mount what /etc/fstab does not list")
        self.root, cache = self.home.folder / "mount", self.home.folder / "cache"
        self.root.mkdir()
        cache.mkdir()
        shutil.chown(cache, group="davfs2")  # as /var/cache/davfs2, for the daemon's account
        cache.chmod(0o775)
        config = self.home.folder / "davfs2.conf"
        # With the default buffer, 1.6 cannot list a folder on recent kernels.
        config.write_text(f"cache_dir {cache}\ndelay_upload 0\ndir_refresh 0\nbuf_size 256\n")
        options = f"conf={config},username={USER}"
        try:
            self.home.run(program, self.url, self.root, "-o", options, stdin=f"{PASSWORD}\n")
        except ClientError as error:
            if re.search(r"can't open fuse device|can't mount|not permitted", str(error)):
                pytest.skip(f"this machine does not permit the mount: {error}")
            raise
        stack.callback(self._unmount)

    def _unmount(self):
        """As umount.davfs does, which however needs `ps` and sleeps for seconds."""
        pid_file = Path("/run/mount.davfs", "-".join(self.root.parts[1:]) + ".pid")
        try:
            daemon = int(eventually(lambda: pid_file.exists() and pid_file.read_text(), pid_file))
        finally:
            self.home.run("umount", "--internal-only", "--lazy", self.root)
        eventually(lambda: not is_running(daemon), "davfs2 to end")

    def names(self, folder=""):
        return {path.name for path in (self.root / folder).iterdir()} - {"lost+found"}

    def upload(self, source, name):
        (self.root / name).write_bytes(source.read_bytes())
        os.statvfs(self.root)  # close() does not wait for the upload, but the next call does

    def download(self, name, target):
        target.write_bytes((self.root / name).read_bytes())

    def rename(self, old, new):
        (self.root / old).rename(self.root / new)

    def make_folder(self, name):
        (self.root / name).mkdir()

    def delete(self, name):
        (self.root / name).unlink()

    def delete_folder(self, name):
        (self.root / name).rmdir()


class Rclone(FileManager):
    def __init__(self, home, url, user=USER):
        super().__init__(home, url)
        home.env |= {
            "RCLONE_WEBDAV_URL": url,
            "RCLONE_WEBDAV_USER": user,
            "RCLONE_WEBDAV_PASS": self.command("obscure", password(user)).strip(),
            "RCLONE_RETRIES": "1",
            "RCLONE_LOW_LEVEL_RETRIES": "1",
        }

    def command(self, *arguments):
        return self.home.run(require("rclone"), *arguments)

    def names(self, folder=""):
        return {entry["Name"] for entry in json.loads(self.command("lsjson", f":webdav:{folder}"))}

    def delete_folder(self, name):
        self.command("rmdir", f":webdav:{name}")
