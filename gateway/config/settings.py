"""The configuration file."""

import re
from collections.abc import Iterator
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, Field, PlainValidator, WithJsonSchema, field_validator
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core.core_schema import WithDefaultSchema

from gateway.config.auth import AuthSettings
from gateway.config.cors import CorsSettings
from gateway.config.document import Document, load_document
from gateway.config.fields import Duration, FilePath, Many, Section, Size
from gateway.config.mounts import MountSettings, public_path
from gateway.config.store import StoreSettings
from gateway.paths import Segments, fold_path, is_name, show
from gateway.problems import InvalidFile, Mistake, Problem

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]+)):(\d{1,5})").fullmatch
_TEXT = WithJsonSchema({"type": "string"})


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _address(value: Any) -> Address:
    found = _ADDRESS(str(value).strip())
    if found is None or int(found[3]) > 65535:
        hint = 'write it like 127.0.0.1:8080, 0.0.0.0:8080 or "[::1]:8080"'
        raise Mistake(f"{value!r} is not an address with a port", hint)
    return Address(found[1] or found[2], int(found[3]))


def _network(value: Any) -> IPv4Network | IPv6Network:
    try:
        return ip_network(str(value).strip())
    except ValueError:
        hint = "write it like 127.0.0.1 or 10.0.0.0/8"
        raise Mistake(f"{value!r} is not an address or a network", hint) from None


def _version(value: Any) -> int:
    if str(value) != "1":
        raise Mistake(f"version {value!r} is not one that this release reads", "write `version: 1`")
    return 1


def _file_name(name: str) -> str:
    if not is_name(name):
        raise Mistake(f"{name!r} is not a plain file name", "write it like .access.json")
    return name


Listen = Annotated[Address, PlainValidator(_address), _TEXT]
Network = Annotated[IPv4Network | IPv6Network, PlainValidator(_network), _TEXT]
Count = Annotated[int, Field(gt=0)]
Bytes = Annotated[Size, Field(gt=0)]
Seconds = Annotated[Duration, Field(gt=0)]


class Limits(Section):
    header_size: Bytes = 32 * 1024
    """The request line, and each header."""
    xml_body: Bytes = 1024 * 1024
    """The body of PROPFIND, PROPPATCH, LOCK and other methods but PUT."""
    xml_depth: Count = 64
    listing_entry: Bytes = 1024 * 1024
    """One entry of a PROPFIND answer that is filtered."""
    index_size: Bytes = 64 * 1024 * 1024
    """An HTML, JSON or XML index, which is held whole to be filtered."""
    walk_entries: Count = 100_000
    """Entries looked at before a folder operation that the policy cannot prove safe."""
    spool: Bytes = 10 * 1024**3
    """Disk for uploads that are being spooled, over all workers."""
    client_idle: Seconds = 60
    """How long a client may send or accept nothing within a request."""
    keepalive: Seconds = 120
    """How long an unused client connection stays open."""
    requests: Count = 4096
    """Requests in progress, for each worker."""
    user_requests: Count = 256
    """Requests in progress on a worker for one user, one share link or one anonymous address."""
    user_locks: Count = 10_000
    """Locks that one user, one share link or one anonymous address holds at once."""
    file_properties: Bytes = 64 * 1024
    """The dead properties that the store keeps for one file or folder."""
    user_properties: Bytes = 256 * 1024 * 1024
    """The total size of the dead properties of all files on which one user last set them."""


class TlsSettings(Section):
    cert_file: FilePath
    key_file: FilePath


class Settings(Section):
    """davgate's configuration. Relative paths start at this file."""

    version: Annotated[int, PlainValidator(_version), WithJsonSchema({"const": 1})]
    listen: Listen = Address("127.0.0.1", 8080)
    base_path: Annotated[Segments, PlainValidator(public_path), _TEXT] = ()
    """Everything is published under this prefix, such as /files."""
    base_path_stripped: bool = False
    """The front proxy removes `base_path` from each request's target."""
    admin_listen: Listen | None = None
    """Where /healthz, /readyz and /metrics are served; off if absent."""
    tls: TlsSettings | None = None
    workers: Annotated[int, Field(ge=1, le=256)] = 1
    shutdown_grace: Duration = 30
    """How long transfers may go on after SIGTERM."""
    policy: FilePath
    """A policy file, or a folder of them."""
    shadow_policy: FilePath | None = None
    """A candidate policy, evaluated on live traffic with no effect on any answer."""
    state_dir: FilePath = Field(default=Path("state"), validate_default=True)
    redis: StoreSettings | None = None
    """Absent: an embedded server, with its data in state_dir."""
    audit_log: FilePath | None = None
    """Absent: standard output."""
    trusted_proxies: Many[Network] = ()
    """Only these may set X-Forwarded-For, -Proto and -Host."""
    cors: CorsSettings | None = None
    """Other sites whose pages may use the files, with credentials that they send themselves."""
    auth: AuthSettings = AuthSettings()
    mounts: Annotated[Many[MountSettings], Field(min_length=1)]
    limits: Limits = Limits()
    console: bool = True
    """Serve the pages and the API under /.davgate/."""
    access_file: Annotated[str, AfterValidator(_file_name)] = ".access.json"
    """The name under which managers read and write a folder's runtime rules."""
    create_homes: bool = True
    """Make the folder of an exact {user} rule that allows `create`, on that user's first use."""
    upload_window: Duration = 300
    """The upload grace period: how long a file's creator may see, finish, rename and remove it."""
    anonymous_options: bool = True
    """Answer OPTIONS without a login, as Windows and Office expect."""
    anonymous_propfind: bool | None = None
    """Answer PROPFIND without a login. Default: where a login would show no more."""

    @property
    def leads_to_file_page(self) -> bool:
        return any(mount.browser_view == "files" for mount in self.mounts)

    @property
    def has_file_page(self) -> bool:
        return self.console or self.leads_to_file_page

    @field_validator(
        "admin_listen", "tls", "shadow_policy", "redis", "audit_log", "cors", mode="before"
    )
    @classmethod
    def _null_is_absent(cls, value: Any) -> Any:
        return None if value in ("null", "~") else value

    @field_validator("mounts")
    @classmethod
    def _distinct_paths(cls, mounts: tuple[MountSettings, ...]) -> tuple[MountSettings, ...]:
        paths = [fold_path(mount.path) for mount in mounts]
        for mount, path in zip(mounts, paths, strict=True):
            if paths.count(path) > 1:
                raise Mistake(f"two mounts have the path {show(mount.path)}", "change one of them")
        return mounts


class _EditorSchema(GenerateJsonSchema):
    def default_schema(self, schema: WithDefaultSchema) -> JsonSchemaValue:
        """A default is shown only where its parsed value is also how one would write it."""
        if isinstance(schema.get("default"), str | int | float):
            return super().default_schema(schema)
        return self.generate_inner(schema["schema"])


def settings_schema() -> dict[str, Any]:
    schema = Settings.model_json_schema(schema_generator=_EditorSchema)
    schema["properties"]["redis"]["anyOf"].append({"type": "string"})  # a URL will do
    return {"$schema": _EditorSchema.schema_dialect, **schema, "title": "davgate configuration"}


def load_settings(path: Path) -> Settings:
    return read_settings(load_document(path))


def read_settings(document: Document) -> Settings:
    settings = document.validate(Settings)
    if problems := list(_conflicts(settings, document)):
        raise InvalidFile(problems)
    return settings


def _conflicts(settings: Settings, document: Document) -> Iterator[Problem]:
    if settings.auth.proxy is not None and not settings.trusted_proxies:
        message = "`auth.proxy` accepts headers only from `trusted_proxies`, which is empty"
        yield document.problem(("auth", "proxy"), message, "list the proxy's address there")
    if settings.admin_listen == settings.listen and settings.listen.port:
        message = "`admin_listen` is the same as `listen`"
        yield document.problem(("admin_listen",), message, "give it a port of its own")
    if settings.base_path_stripped and not settings.base_path:
        message = "`base_path_stripped` has no effect without `base_path`"
        yield document.problem(("base_path_stripped",), message, "add `base_path: /files`")
    logs = settings.audit_log.parent if settings.audit_log else settings.state_dir
    if logs != settings.state_dir and not logs.is_dir():
        message = f"the folder {logs} does not exist"
        yield document.problem(("audit_log",), message, "create it, or change the path")
    if settings.state_dir.exists() and not settings.state_dir.is_dir():
        message = f"{settings.state_dir} is not a folder"
        yield document.problem(("state_dir",), message, "name a folder")
