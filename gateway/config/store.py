"""The `redis` setting: where the store is and how to log in to it."""

import re
from typing import Annotated, Any, Literal, NamedTuple, Self
from urllib.parse import unquote, urlsplit

from pydantic import BeforeValidator, Field, PlainValidator, field_validator, model_validator

from gateway.config.fields import Duration, FilePath, Many, Section, read_secret
from gateway.problems import Mistake

_URL_HINT = "write redis://HOST:PORT/DATABASE, rediss://... for TLS, or unix:///PATH"


class Node(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Url(NamedTuple):
    """A parsed Redis URL. `place` is a socket's path or a host and port."""

    place: Node | str
    database: int = 0
    tls: bool = False
    username: str | None = None
    password: str | None = None

    def __repr__(self) -> str:
        return f"Url({self.place!r}, {self.database})"


def _parse_node(value: object) -> Node:
    found = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+)):([0-9]{1,5})", str(value))
    if found is None or not 0 < int(found[3]) < 65536:
        raise Mistake("a Redis node must be HOST:PORT", "for example 10.0.0.1:6379 or [::1]:6379")
    return Node(found[1] or found[2], int(found[3]))


def _parse_url(value: object) -> Url:
    """No message repeats any of the text, which may hold a password."""
    try:
        parts = urlsplit(str(value))
        port = parts.port
    except ValueError:
        raise Mistake("the Redis URL has a bad host or port", _URL_HINT) from None
    if parts.query or parts.fragment:
        raise Mistake(
            "the Redis URL may not contain ? or #",
            "give options as keys beside `url`, and percent-encode a password",
        )
    login = unquote(parts.username or "") or None, unquote(parts.password or "") or None
    if parts.scheme == "unix" and parts.path.startswith("/") and not parts.hostname:
        return Url(unquote(parts.path), 0, False, *login)
    database = re.fullmatch(r"/?([0-9]*)", parts.path)
    if parts.scheme not in ("redis", "rediss") or not parts.hostname or not database or port == 0:
        raise Mistake("this is not a Redis URL", _URL_HINT)
    node = Node(parts.hostname, port or 6379)
    return Url(node, int(database[1] or 0), parts.scheme == "rediss", *login)


_Node = Annotated[Node, PlainValidator(_parse_node, json_schema_input_type=str)]
_Url = Annotated[Url, PlainValidator(_parse_url, json_schema_input_type=str)]


def _number(value: object) -> object:
    return int(value) if isinstance(value, str) and value.isdecimal() else value


class Login(Section):
    username: str | None = None
    password_file: FilePath | None = None
    password_env: str | None = None

    def password(self) -> str | None:
        if self.password_file is None and self.password_env is None:
            return None
        return read_secret(self.password_file, self.password_env)

    @model_validator(mode="after")
    def _one_password(self) -> Self:
        if self.password_file and self.password_env:
            raise Mistake("there are two passwords", "keep `password_file` or `password_env`")
        return self


class SentinelSettings(Login):
    """The login here is the sentinels' own; that of the data servers is one level up."""

    master: str
    nodes: Many[_Node] = Field(min_length=1)


class StoreTls(Section):
    """Certificates are always verified: against `ca_file`, or else the system's."""

    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise Mistake("`key_file` has no certificate", "add `cert_file`")
        return self


class StoreSettings(Login):
    """A URL alone, or a mapping with one of `url`, `sentinel` and `cluster`."""

    url: _Url | None = None
    sentinel: SentinelSettings | None = None
    cluster: Many[_Node] = ()
    tls: StoreTls | None = None
    prefix: str = "davgate"
    """Gateways with the same prefix share their state."""
    protocol: Annotated[Literal[2, 3], BeforeValidator(_number)] = 3
    timeout: Duration = 1.0
    decision_cache: bool = True
    """Share decisions between workers and replicas."""
    require_snapshot: bool = False
    """With a new state_dir, answer 503 until Redis has given its rules and disabled accounts."""

    @model_validator(mode="before")
    @classmethod
    def _url_alone(cls, value: Any) -> Any:
        if isinstance(value, str):
            _parse_url(value)
            return {"url": value}
        return value

    @field_validator("tls", mode="before")
    @classmethod
    def _tls_switch(cls, value: Any) -> Any:
        return {"true": {}, "false": None}.get(str(value).lower(), value)

    @field_validator("prefix")
    @classmethod
    def _plain_prefix(cls, prefix: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9_.-]{1,64}", prefix):
            raise Mistake(f"{prefix!r} cannot be a key prefix", "use letters, digits, _, . and -")
        return prefix

    @field_validator("timeout")
    @classmethod
    def _usable_timeout(cls, seconds: float) -> float:
        if seconds <= 0:
            raise Mistake("the timeout must be above zero", "the default is 1s")
        return seconds

    @model_validator(mode="after")
    def _one_server(self) -> Self:
        if [bool(self.url), bool(self.sentinel), bool(self.cluster)].count(True) != 1:
            raise Mistake(
                "`redis` needs exactly one of `url`, `sentinel` and `cluster`",
                "or remove `redis` to use the embedded server",
            )
        if self.url and self.tls and not self.url.tls:
            raise Mistake("`tls` is set, but the URL is not for TLS", "start it with rediss://")
        if self.url and self.url.password and (self.password_file or self.password_env):
            raise Mistake("there are two passwords", "remove the one in the URL")
        return self
