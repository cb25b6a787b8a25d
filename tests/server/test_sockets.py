import socket
from pathlib import Path

import pytest

from gateway.config.settings import Settings
from gateway.problems import Mistake
from gateway.server.sockets import bound
from tests.support.processes import HOST, free_port, listens


def settings(listen, **others):
    mounts = [{"path": "/", "backend": f"http://{HOST}"}]
    document = {"version": 1, "policy": "/policy", "mounts": mounts, "listen": listen, **others}
    return Settings.model_validate(document, context={"folder": Path()})


def test_a_port_refuses_connections_until_they_can_be_served():
    public, admin = free_port(), free_port()
    with bound(settings(f"{HOST}:{public}", admin_listen=f"{HOST}:{admin}")) as sockets:
        assert (listens(public), listens(admin)) == (False, False)
        sockets.listen()
        assert (listens(public), listens(admin)) == (True, True)
    assert not listens(public)


def test_a_port_that_is_taken_during_start_up_is_explained():
    port = free_port()
    with (
        bound(settings(f"{HOST}:{port}")) as sockets,
        socket.create_server((HOST, port)),
        pytest.raises(Mistake, match=f"cannot listen on {HOST}:{port}: Address already in use"),
    ):
        sockets.listen()
