"""Ports for commands that choose one on the user's behalf."""

import socket

LOOPBACK = "127.0.0.1"
USUAL_PORT = 8080


def is_free(port: int) -> bool:
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError:
        return False
    return True
