"""A new password, which never comes from an argument: other users of the machine can see those."""

import sys

import click

from gateway.problems import Mistake


def read_password(question: str, *, from_stdin: bool = False, or_else: str = "") -> str:
    if sys.stdin and sys.stdin.isatty() and not from_stdin:
        return str(click.prompt(question, hide_input=True, confirmation_prompt=True, err=True))
    data = sys.stdin.buffer.readline() if sys.stdin else b""
    line = data.decode("utf-8-sig", "surrogateescape").rstrip("\r\n")
    if not line:
        hint = f"send it as the first line{or_else}"
        raise Mistake("there is no password on standard input", hint)
    return line
