"""What every Apache and nginx of the tests is configured with. Each function returns a command."""

import os
import pwd
from pathlib import Path

from tests.support.processes import HOST
from tests.support.programs import require
from tests.support.trees import write_lines


def apache(port: int, work: Path, modules: list[str], *site: str) -> list[str]:
    nobody = pwd.getpwnam("nobody")
    modules = ["mpm_event", "authz_core", "mime", "dir", "autoindex", *modules]
    config = write_lines(
        work / "apache.conf",
        *(f"LoadModule {m}_module /usr/lib/apache2/modules/mod_{m}.so" for m in modules),
        f"User #{nobody.pw_uid}\nGroup #{nobody.pw_gid}" if os.geteuid() == 0 else "",
        f'ServerRoot "{work}"\nDefaultRuntimeDir "{work}"\nPidFile pid\nErrorLog log',
        f"ServerName {HOST}\nListen {HOST}:{port}\nStartServers 1",
        "TypesConfig /etc/mime.types",
        f'DavLockDB "{work}/locks"' if "dav_fs" in modules else "",
        *site,
    )
    return [require("apache2"), "-DFOREGROUND", "-f", config]


def nginx(port: int, work: Path, server: str, http: str = "", module: str = "") -> list[str]:
    temporary = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    library = module and require(f"/usr/lib/nginx/modules/ngx_http_{module}_module.so")
    config = write_lines(
        work / "nginx.conf",
        f"load_module {library};" if module else "",
        "user root;" if os.geteuid() == 0 else "",
        f'daemon off; pid "{work}/pid"; error_log stderr; events {{}}',
        f"http {{ access_log off; client_max_body_size 0; {http}",
        *(f'{name}_temp_path "{work}/{name}";' for name in temporary),
        f"server {{ listen {HOST}:{port}; {server} }} }}",
    )
    return [require("nginx"), "-e", "stderr", "-p", str(work), "-c", config]
