"""Run the files of nginx/, with nothing changed but their SITE lines and temporary folder."""

import os
import signal
import ssl
import subprocess
from pathlib import Path

import trustme

from tests.support.client import Client
from tests.support.gateway import htpasswd
from tests.support.processes import HOST, eventually, free_port, listens, stop
from tests.support.programs import require

REPOSITORY = Path(__file__).parents[2]


class Nginx:
    def __init__(self, name: str, folder: Path, port: int, site: dict[str, str]):
        text = (REPOSITORY / "nginx" / name).read_text().replace("/tmp/nginx", f"{folder}/nginx")
        for shipped, ours in site.items():
            [line] = [line for line in text.splitlines() if shipped in line]
            assert line.endswith("# SITE"), line
            text = text.replace(shipped, str(ours))
        self.port = port
        self._config = folder / name
        self._config.write_text(text)

    def start(self):
        options = "daemon off;" + (" user root;" if os.geteuid() == 0 else "")
        command = [require("nginx"), "-e", "stderr", "-g", options, "-c", self._config]
        self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, process_group=0)
        eventually(lambda: self.process.poll() is not None or listens(self.port), "nginx")
        assert self.process.poll() is None, "nginx did not start"

    def signal_all(self, number):
        os.killpg(self.process.pid, number)

    def kill(self):
        self.signal_all(signal.SIGKILL)
        self.process.wait()
        eventually(lambda: not listens(self.port), "the port to close")

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        stop(self.process)


class Backend(Nginx):
    """`mount` is what a gateway needs to reach it."""

    def __init__(self, folder: Path, login_file=None):
        require("/usr/lib/nginx/modules/ngx_http_dav_ext_module.so")
        self.root = folder / "files"
        self.root.mkdir(parents=True)
        (folder / "password").write_text("backend-password")
        (folder / "logins").write_text(htpasswd({"davgate": "backend-password"}))
        port = free_port()
        site = {
            "listen 8081": f"listen {HOST}:{port}",
            "/srv/dav/files": self.root,
            "/srv/dav/uploads": folder / "uploads",
            "172.30.1.0/24": HOST,
            "/run/secrets/backend.htpasswd": login_file or folder / "logins",
        }
        super().__init__("backend.conf", folder, port, site)
        self.url = f"http://{HOST}:{port}"
        login = {"user": "davgate", "password_file": folder / "password"}
        self.mount = {"path": "/", "backend": self.url, "login": login}


class Front(Nginx):
    def __init__(self, folder: Path, first_port: int, second_port: int):
        folder.mkdir(parents=True)
        authority = trustme.CA()
        authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(folder / "tls.pem")
        self.tls = ssl.create_default_context()
        authority.configure_trust(self.tls)
        port = free_port()
        site = {
            "listen 8443": f"listen {HOST}:{port}",
            "172.30.0.11:8080": f"{HOST}:{first_port}",
            "172.30.0.12:8080": f"{HOST}:{second_port}",
            "/run/secrets/tls.crt": folder / "tls.pem",
            "/run/secrets/tls.key": folder / "tls.pem",
        }
        super().__init__("front.conf", folder, port, site)
        self.url = f"https://{HOST}:{port}"

    def use_locations(self, blocks: str) -> None:
        """In place of `location /`, whose other lines move up into `server`."""
        before, _, rest = self._config.read_text().partition("        location / {\n")
        inside, _, after = rest.partition("\n        }\n")
        shared = inside.replace("proxy_pass http://davgate;", "")
        self._config.write_text(f"{before}{shared}\n{blocks}{after}")

    def client(self, headers=None) -> Client:
        return Client(self.url, headers, self.tls)
