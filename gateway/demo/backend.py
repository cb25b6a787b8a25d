"""The server that the demo protects: a real WsgiDAV, which knows nothing of the users."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cheroot.wsgi import Server
from wsgidav.util import public_wsgidav_info
from wsgidav.wsgidav_app import WsgiDAVApp


@contextmanager
def wsgidav(root: Path, host: str, user: str, password: str) -> Iterator[str]:
    """Serve `root` to this one login, on threads, and yield the URL."""
    app = WsgiDAVApp(
        {
            "provider_mapping": {"/": str(root)},
            "simple_dc": {"user_mapping": {"*": {user: {"password": password}}}},
            "http_authenticator": {"accept_digest": False, "default_to_digest": False},
            "property_manager": True,
            # Its page would name the gateway's own login as the visitor's.
            "dir_browser": {"show_user": False},
            "verbose": 1,
        }
    )
    # The gateway knows the dialect by this name, which WsgiDAV's own command sends too.
    server = Server((host, 0), app, server_name=public_wsgidav_info, shutdown_timeout=1)
    try:
        server.prepare()
        threading.Thread(target=server.serve, name="wsgidav", daemon=True).start()
        yield f"http://{host}:{server.bind_addr[1]}/"
    finally:
        server.stop()
