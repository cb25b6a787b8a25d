"""The `mounts` section: which backend serves which part of the name space."""

import re
import ssl
from typing import Annotated, Any, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    Field,
    GetJsonSchemaHandler,
    PlainValidator,
    TypeAdapter,
    WithJsonSchema,
    field_validator,
    model_validator,
)
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema

from gateway.config.fields import (
    Duration,
    FilePath,
    Keyword,
    Many,
    Section,
    Size,
    read_secret,
)
from gateway.dates import parse_duration
from gateway.dav.dialects import DIALECTS
from gateway.dav.forwarded import may_be_forwarded
from gateway.dav.methods import METHODS
from gateway.dav.traits import Trait
from gateway.paths import RESERVED, Segments, is_name, parse_href, parse_path
from gateway.policy import permissions
from gateway.problems import Mistake, suggest

_TOKEN = re.compile(r"[A-Za-z][A-Za-z0-9_-]*").fullmatch
_HOST = re.compile(r"[a-z0-9._-]+|[0-9a-f:.]+").fullmatch
_TEXT = WithJsonSchema({"type": "string"})
_TEXT_OR_FLAG = WithJsonSchema({"anyOf": [{"type": "string"}, {"const": False}]})


class BackendUrl(NamedTuple):
    scheme: str
    host: str
    port: int
    prefix: Segments

    @property
    def authority(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        default = 443 if self.scheme == "https" else 80
        return host if self.port == default else f"{host}:{self.port}"

    @property
    def origin(self) -> str:
        return f"{self.scheme}://{self.authority}"


def parse_backend(value: Any) -> BackendUrl:
    hint = "write it like http://127.0.0.1:8081/ or https://files.internal/dav/"
    _refuse_user(str(value))
    try:
        url = urlsplit(str(value).strip())
        port = url.port
    except ValueError:
        raise Mistake("the backend's URL has a bad host or port", hint) from None
    if "@" in url.netloc:
        hint = "use `login: {user: NAME, password_file: FILE}`"
        raise Mistake("the backend's URL may not contain a login", hint)
    prefix = parse_href(url.path or "/")
    if url.scheme not in ("http", "https") or not _HOST(url.hostname or ""):
        raise Mistake("the backend must be an http:// or https:// URL", hint)
    if url.query or url.fragment or prefix is None or not all(map(is_name, prefix.path)):
        raise Mistake("the backend's URL must end in a plain path", hint)
    port = port or (443 if url.scheme == "https" else 80)
    return BackendUrl(url.scheme, url.hostname or "", port, prefix.path)


def _refuse_user(text: str) -> None:
    if "{user}" in text.lower():
        hint = (
            "mount the folder above it, and give each user their own with `roots` in the policy: "
            'roots: [{who: group:customers, path: "/customers/{user}"}]'
        )
        raise Mistake("this path is the same for everyone, so it cannot contain {user}", hint)


def public_path(value: Any) -> Segments:
    _refuse_user(str(value))
    try:
        path = parse_path(str(value))
    except ValueError as error:
        raise Mistake(str(error), "write it like / or /projects") from None
    if path[:1] == (RESERVED,):
        raise Mistake(f"/{RESERVED} is the gateway's own", "choose another path")
    return path


def _header_name(name: str) -> str:
    if not _TOKEN(name):
        raise Mistake(f"{name!r} is not a header name", "write it like X-Remote-User")
    if name.lower() in ("authorization", "host", "content-length", "transfer-encoding"):
        raise Mistake(f"{name} already has a meaning", "use a name like X-Remote-User")
    return name


def _dialect(name: str) -> str:
    if name != "auto" and name not in DIALECTS:
        raise Mistake(f"unknown dialect {name!r}", suggest(name, ["auto", *DIALECTS]))
    return name


def _forwarded_header(name: str) -> str:
    if not _TOKEN(name) or not may_be_forwarded(name):
        hint = "a client could use it to name another path, method or user; remove it"
        raise Mistake(f"the header {name!r} cannot be forwarded", hint)
    return name


def _authority_file(path: Any) -> Any:
    try:
        ssl.create_default_context(cafile=path)
    except OSError as error:
        message = f"{path} cannot be read as a certificate: {error.strerror}"
        raise Mistake(message, "point to the CA's certificate, in PEM form") from None
    return path


class BackendLogin(Section):
    """The gateway's own login at the backend: Basic or Digest, as the backend asks."""

    user: str
    password_file: FilePath | None = None
    password_env: str | None = None

    @model_validator(mode="after")
    def _readable(self) -> Self:
        self.password()
        return self

    def password(self) -> str:
        return read_secret(self.password_file, self.password_env)


class Timeouts(Section):
    connect: Annotated[Duration, Field(gt=0)] = 10
    idle: Annotated[Duration, Field(gt=0)] = 60
    """How long the backend may send or accept nothing."""
    operation: Annotated[Duration, Field(gt=0)] = 900
    """How long it may take to answer COPY, MOVE, DELETE or a finished upload."""


class Completion(Section):
    """What the gateway supplies where the backend lacks it. `false` in its place turns all off."""

    locks: bool = True
    properties: bool = True
    """Dead properties, and the modification times that clients set."""
    preconditions: bool = True
    """If-Match, If-None-Match and If-Unmodified-Since, and ETags for files that have none."""
    statuses: bool = True
    """RFC 4918's answers for missing parents and properties, Overwrite and Depth."""
    propfind: bool = True
    """PROPFIND from the index pages of a server without WebDAV."""
    transfers: bool = True
    """COPY and MOVE to and from other backends."""
    resume: bool = True
    """PUT with Content-Range, where the backend applies it."""
    folders: bool = True
    """COPY, MOVE and DELETE of folders that may contain unlisted, protected dot-files."""

    @model_validator(mode="before")
    @classmethod
    def _all_or_none(cls, data: Any) -> Any:
        return (
            data if isinstance(data, dict | cls) else dict.fromkeys(cls.model_fields, _flag(data))
        )


class _OrFlag:
    def __get_pydantic_json_schema__(
        self, schema: CoreSchema, handler: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        return {"anyOf": [handler(schema), {"type": "boolean"}]}


def _flag(value: Any) -> bool:
    try:
        return TypeAdapter(bool).validate_python(value)
    except ValueError:
        hint = "write `false`, or turn one part off like {locks: false}"
        raise Mistake("`complete` is true, false or a mapping", hint) from None


def _retention(value: Any) -> float | None:
    if value is None or str(value).strip().lower() in ("false", "off", "no", "null", "~"):
        return None
    seconds = parse_duration(value)
    if not seconds or not str(value).strip()[-1].isalpha():  # 30 would be seconds, not days
        hint = "write it like 30d or 12h, or `false` for no trash"
        raise Mistake(f"{value!r} is not a time to keep deleted files for", hint)
    return seconds


class MountSettings(Section):
    path: Annotated[Segments, PlainValidator(public_path), _TEXT]
    backend: Annotated[BackendUrl, PlainValidator(parse_backend), _TEXT]
    dialect: Annotated[str, Keyword, AfterValidator(_dialect)] = "auto"
    """The kind of server; `auto` recognises it by its answers."""
    names: Annotated[Literal["auto", "posix", "windows"], Keyword] = "auto"
    """`windows` refuses names that Windows treats as another file's; `posix` rules that out."""
    facts: dict[str, bool] = Field(default_factory=dict)
    """Backend facts: how the backend behaves, as `davgate doctor --write` prints it."""
    history: Annotated[Literal["closed", "open"], Keyword] = "closed"
    """`open` leaves folders of old versions and trash to the policy alone."""
    login: BackendLogin | None = None
    pass_login: bool = False
    """Log in to the backend with each user's own Basic name and password."""
    digest_only: bool = False
    """Log in to the backend by Digest or not at all, so that it never gets the password itself."""
    forward_headers: Many[Annotated[str, AfterValidator(_forwarded_header)]] = ()
    """Further request headers that the backend may see."""
    ca_file: Annotated[FilePath, AfterValidator(_authority_file)] | None = None
    """Trust this CA alone for an https backend."""
    user_header: Annotated[str, AfterValidator(_header_name)] | None = None
    """A header that tells the backend the user's name."""
    index_files: Many[str] | None = None
    """Files that the backend serves for their folder, if not the dialect's."""
    hides_dotfiles: bool | None = None
    """Whether folders may contain dot-files that PROPFIND leaves out. Default: as measured."""
    methods: dict[str, Many[str]] = Field(default_factory=dict)
    """Further methods to forward, each with the permissions it needs on the whole subtree."""
    spool: bool | None = None
    """Receive an upload whole before passing it on. Default: if the backend may write in place."""
    max_upload: Size | None = None
    sandbox: bool = True
    """Keep uploaded pages from scripting against the gateway's origin."""
    browser_view: Annotated[Literal["index", "files"], Keyword] = "index"
    """What a browser gets for a folder: the backend's index, or the gateway's file page."""
    timeouts: Timeouts = Timeouts()
    complete: Annotated[Completion, _OrFlag()] = Completion()
    trash: Annotated[float | None, PlainValidator(_retention), _TEXT_OR_FLAG] = None
    """How long what is deleted or replaced can be restored. Absent: it is gone at once."""

    @field_validator("index_files")
    @classmethod
    def _plain_names(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if names and not all(map(is_name, names)):
            raise Mistake("an index file must be a plain name", "write it like index.html")
        return names

    @field_validator("facts")
    @classmethod
    def _known_facts(cls, facts: dict[str, bool]) -> dict[str, bool]:
        keys = [trait.value for trait in Trait]
        for key in facts:
            if key not in keys:
                raise Mistake(f"unknown backend fact {key!r}", suggest(key, keys))
        return facts

    @field_validator("methods")
    @classmethod
    def _further_methods(cls, methods: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
        for method, needs in methods.items():
            if method.upper() in (*METHODS, "TRACE", "CONNECT") or not _TOKEN(method):
                raise Mistake(f"the method {method!r} cannot be mapped", "remove it")
            if not permissions.parse(needs):
                raise Mistake(f"{method} needs no permission", "name at least one, such as read")
        return {method.upper(): needs for method, needs in methods.items()}

    @model_validator(mode="after")
    def _authority_is_used(self) -> Self:
        if self.ca_file and self.backend.scheme != "https":
            raise Mistake("`ca_file` is set for a backend without TLS", "use an https:// URL")
        return self

    @model_validator(mode="after")
    def _trash_can_be_emptied(self) -> Self:
        if self.trash and self.pass_login and self.login is None:
            hint = "add a `login` that may write in the backend's root"
            raise Mistake("with `pass_login` alone, nobody could restore or empty the trash", hint)
        return self
