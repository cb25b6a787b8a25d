"""What was probably meant by a command that does not exist."""

from collections.abc import Iterator
from difflib import get_close_matches

import click

_OPTIONS = ("help", "version")
_MOST = 4


def with_suggestion(unknown: click.NoSuchCommand) -> click.UsageError:
    context = unknown.ctx
    if context is None or not isinstance(context.command, click.Group):
        return unknown
    here, root = context.command.list_commands(context), context.find_root()
    word = unknown.command_name.lower()
    lines = list(_command_lines(root.command, root))
    # As `explain` for `policy explain`, or `useradd` and `user-add` for `user add`.
    joined = "".join(filter(str.isalpha, word))
    elsewhere = [line for line in lines if joined in (line[-1], "".join(line))]
    if word in here:
        meant = [word]
    elif word in _OPTIONS:
        meant = [f"{(context if word == 'help' else root).command_path} --{word}"]
    elif elsewhere and context is root:
        meant = [" ".join(line) for line in elsewhere]
    else:
        meant = [name for name in here if word and name.startswith(word)]
        meant = meant or get_close_matches(word, here)
        if not meant and context is root:
            close = get_close_matches(word, {line[-1] for line in lines}, n=1, cutoff=0.75)
            meant = [" ".join(line) for line in lines if line[-1] in close]
    if 0 < len(meant) <= _MOST:
        hint = f"Did you mean {' or '.join(map(repr, meant))}?"
    else:
        hint = f"Use one of: {', '.join(meant or here)}."
    return click.UsageError(f"{unknown.message} {hint}", context)


def _command_lines(command: click.Command, root: click.Context) -> Iterator[tuple[str, ...]]:
    if isinstance(command, click.Group):
        for name in command.list_commands(root):
            if inner := command.get_command(root, name):
                yield (name,)
                yield from ((name, *rest) for rest in _command_lines(inner, root))
