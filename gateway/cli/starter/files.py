"""A first configuration, policy and user. Either all of them are written or none."""

import json
import os
from contextlib import ExitStack
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import NamedTuple

from gateway.cli.ports import LOOPBACK
from gateway.cli.starter.backend import Backend
from gateway.config.policy import load_groups, load_policy
from gateway.config.settings import load_settings
from gateway.identity.htpasswd.editor import add_user
from gateway.identity.htpasswd.source import Htpasswd
from gateway.problems import InvalidFile, Mistake, Problem, resembling

# As the template names them. An earlier gateway's state counts: its keys and shares would open
# what is meant to start closed.
_POLICY, _USERS, _SECRET, _STATE = "policy.yaml", "users.htpasswd", "backend.password", "state"
_NO_HTGROUP = "#htgroup: groups.txt"


class _File(NamedTuple):
    purpose: str
    mode: int
    text: str


@dataclass(frozen=True, slots=True)
class Starter:
    config: Path
    backend: Backend
    port: int
    admin: str
    ca_file: Path | None
    # Existing files, which are used where they are: Apache may go on using them too.
    htpasswd: Path | None = None
    htgroup: Path | None = None

    @property
    def policy(self) -> Path:
        return self.config.parent / _POLICY

    def refuse_to_overwrite(self) -> None:
        names = (_POLICY, _SECRET, _STATE) if self.htpasswd else (_POLICY, _USERS, _SECRET, _STATE)
        others = [self.config.parent / name for name in names]
        if self.config in others:
            hint = "call it davgate.yaml"
            raise Mistake(f"the configuration file cannot be called {self.config.name}", hint)
        if taken := [str(path) for path in (self.config, *others) if os.path.lexists(path)]:
            raise Mistake(
                f"nothing was written, because this is already there: {', '.join(taken)}",
                "to start afresh, name a new folder: --config FOLDER/davgate.yaml",
            )

    def check_existing(self) -> list[Problem]:
        """Raises InvalidFile or Mistake if the given files are of no use. Returns warnings."""
        if self.htpasswd:
            users = Htpasswd(self.htpasswd)
            if self.admin not in users.hashes:
                fault = "has locked the user" if self.admin in users.names else "has no user"
                hint = resembling(self.admin, users.hashes) or "make one of its users the admin"
                raise Mistake(f"{self.htpasswd} {fault} {self.admin!r}", f"{hint} (--user NAME)")
        return load_groups(self.htgroup).warnings()

    def write(self, password: str | None) -> dict[Path, str]:
        """`password` is the admin's, for a new password file. Returns what each file is for."""
        folder, wanted = self.config.parent, self._files()
        with ExitStack() as undo:
            try:
                for each in reversed((folder, *folder.parents)):
                    if not each.exists():
                        each.mkdir(0o750)
                        undo.callback(each.rmdir)
                for path, file in wanted.items():
                    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, file.mode)
                    undo.callback(path.unlink)
                    with os.fdopen(descriptor, "wb") as output:
                        output.write(file.text.encode(errors="surrogateescape"))
                if password is not None:
                    add_user(folder / _USERS, self.admin, password)
                load_policy(load_settings(self.config).policy)
            except OSError as error:
                hint = "name a folder that you can write to: --config FOLDER/davgate.yaml"
                raise Mistake(f"cannot write in {folder}: {error.strerror}", hint) from None
            except InvalidFile as invalid:  # its file and line are about to be removed
                raise Mistake(invalid.problems[0].message, invalid.problems[0].hint) from None
            undo.pop_all()
        return {path: file.purpose for path, file in wanted.items()}

    def _files(self) -> dict[Path, _File]:
        user, ca_file = self.backend.user, self.ca_file and self.ca_file.absolute()
        login = f"login: {{user: {_quoted(user or 'NAME')}, password_file: {_SECRET}}}"
        config = _template("davgate.yaml").substitute(
            listen=f"{LOOPBACK}:{self.port}",
            backend=_quoted(self.backend),
            login=login if user else f"#{login}",
            ca_file=f"ca_file: {_quoted(ca_file)}" if ca_file else "#ca_file: ca.pem",
            htpasswd=self._place(self.htpasswd) if self.htpasswd else _USERS,
            htgroup=f"htgroup: {self._place(self.htgroup)}" if self.htgroup else _NO_HTGROUP,
        )
        # With its prefix, an admin called `everyone` is still one user.
        policy = _template(_POLICY).substitute(admin=_quoted(f"user:{self.admin}"))
        wanted = {
            self.config: _File(f"the gateway in front of {self.backend}", 0o640, config),
            self.policy: _File(f"who may do what: so far, only {self.admin}", 0o640, policy),
        }
        if not self.htpasswd:
            wanted[self.config.parent / _USERS] = _File("the users' password hashes", 0o600, "")
        if user:
            secret = _File(f"the password of {user} at the backend", 0o600, self.backend.password)
            wanted[self.config.parent / _SECRET] = secret
        return wanted

    def _place(self, path: Path) -> str:
        """Relative if it lies beside the configuration, so that the folder can be moved."""
        whole = path.parent.resolve() / path.name  # a link to the file stays a link
        beside = whole.parent == self.config.parent.resolve()
        return _quoted(f"./{whole.name}" if beside else whole)


def _template(name: str) -> Template:
    return Template(files("gateway.cli.starter").joinpath(name).read_text("utf-8"))


def _quoted(value: object) -> str:
    """A JSON string is a YAML string."""
    return json.dumps(str(value), ensure_ascii=False)
