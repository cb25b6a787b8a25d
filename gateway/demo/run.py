"""Lays the demo out in a temporary folder, runs it, and removes it."""

import asyncio
import secrets
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from gateway.config.settings import load_settings
from gateway.demo.backend import wsgidav
from gateway.demo.samples import FILES, PASSWORD, USERS
from gateway.demo.tour import tour
from gateway.identity.passwords.hashes import hash_password
from gateway.server.run import serve

_BACKEND_USER = "gateway"
_STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_demo(host: str, port: int, show: Callable[[str], None]) -> None:
    """From the main thread, until a signal. `show` is given the tour once requests are accepted."""
    stops = [number for number in _STOPS if signal.getsignal(number) != signal.SIG_IGN]
    for number in stops:
        signal.signal(number, lambda *_: sys.exit(0))

    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="davgate-demo-")))
        secret = secrets.token_urlsafe()
        _write(folder / "files", FILES)
        backend = stack.enter_context(wsgidav(folder / "files", host, _BACKEND_USER, secret))
        _write(folder, _gateway_files(f"{host}:{port}", backend, secret))
        for number in stops:  # a second Ctrl-C must not cut the clean-up short
            stack.callback(signal.signal, number, signal.SIG_IGN)

        def ready(url: str) -> None:
            if signal.SIGHUP in stops:
                # A gateway reloads on SIGHUP, but a demo must not outlive its terminal.
                loop = asyncio.get_running_loop()
                loop.add_signal_handler(signal.SIGHUP, signal.raise_signal, signal.SIGTERM)
            show(tour(url, folder / "policy.yaml"))

        serve(load_settings(folder / "davgate.yaml"), ready)


def _gateway_files(listen: str, backend: str, secret: str) -> dict[str, str]:
    login = {"user": _BACKEND_USER, "password_file": "backend.password"}
    mount = {"path": "/", "backend": backend, "login": login}
    settings = {
        "version": 1,
        "listen": listen,
        "shutdown_grace": 1,
        "policy": "policy.yaml",
        "auth": {"htpasswd": "users.htpasswd"},
        "mounts": [mount | {"browser_view": "files", "trash": "1d"}],
    }
    hashed = hash_password(PASSWORD)
    return {
        "davgate.yaml": yaml.safe_dump(settings, sort_keys=False),
        "policy.yaml": files("gateway.demo").joinpath("policy.yaml").read_text("utf-8"),
        "users.htpasswd": "".join(f"{user}:{hashed}\n" for user in USERS),
        "backend.password": secret,
    }


def _write(folder: Path, texts: dict[str, str]) -> None:
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, "utf-8")
