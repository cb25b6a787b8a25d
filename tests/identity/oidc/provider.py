"""A real OpenID provider, at which olga of the group staff can log in."""

import json
import subprocess
from contextlib import contextmanager

from tests.support.processes import answers_http, eventually, free_port, stop
from tests.support.programs import require


@contextmanager
def running_provider(folder):
    port, user = free_port(), {"sub": "7f3a", "preferred_username": "olga", "groups": ["staff"]}
    command = [require("oidc-provider-mock"), "--port", str(port), "--require-nonce", "true"]
    command += ["--user-claims", json.dumps(user)]
    with (folder / "provider.log").open("wb") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, process_group=0)
    try:
        eventually(lambda: answers_http(port), "the provider", 90)
        yield f"http://localhost:{port}"  # Another site than the gateway, as in real life.
    finally:
        stop(process)
