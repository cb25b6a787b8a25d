"""The `auth` section: where logins come from."""

import re
from abc import abstractmethod
from ipaddress import ip_address
from itertools import combinations
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gateway.config.fields import Duration, FilePath, Keyword, Many, Section
from gateway.paths import is_name
from gateway.problems import Mistake, suggest

SOURCES = ("htpasswd", "ldap", "jwt", "oidc", "proxy")
HMAC_ALGORITHMS = ("HS256", "HS384", "HS512")
PUBLIC_KEY_ALGORITHMS = (
    *(family + size for family in ("RS", "PS", "ES") for size in ("256", "384", "512")),
    "EdDSA",
)


def is_protected_url(url: str) -> bool:
    """Whether nobody on the network can alter what `url` answers: HTTPS, or this machine."""
    try:
        parts = urlsplit(url)
        if parts.scheme == "https" or not parts.hostname:
            return bool(parts.hostname)
        return parts.scheme == "http" and (
            parts.hostname == "localhost" or ip_address(parts.hostname).is_loopback
        )
    except ValueError:
        return False


def _provider_url(url: str) -> str:
    if not is_protected_url(url):
        raise Mistake(f"{url!r} is not an https:// URL", "http:// is accepted for loopback only")
    return url


def _directory_url(url: str) -> str:
    if not re.fullmatch(r"ldaps?://([\w.-]+|\[[0-9a-fA-F:]+\])(:[1-9]\d{0,4})?/?", url):
        raise Mistake(f"{url!r} is not the URL of a directory", "write ldaps://HOST[:PORT]")
    return url


def _outbound_proxy(text: str) -> str:
    if text.lower() == "environment":
        return text.lower()
    # The text is not repeated, as it may hold a password.
    if not re.fullmatch(r"https?://([\w.-]+|\[[0-9a-fA-F:]+\])(:[1-9]\d{0,4})?/?", text):
        hint = (
            "write http://HOST:PORT; with a password, put it in HTTPS_PROXY and write environment"
        )
        raise Mistake("this is not the URL of a proxy", hint)
    return text


def claim_text(value: object) -> object:
    """A claim's value as YAML would spell it, so that `true` and `"True"` are one."""
    truth = isinstance(value, str) and value.lower() in ("true", "false")
    return str(value).lower() if truth or isinstance(value, bool | int) else value


def _algorithm(word: str) -> str:
    known = HMAC_ALGORITHMS + PUBLIC_KEY_ALGORITHMS
    for name in known:
        if name.lower() == word.lower():
            return name
    raise Mistake(f"unknown signature algorithm {word!r}", f"use one of: {', '.join(known)}")


def _source(word: str) -> str:
    if word.lower() not in SOURCES:
        raise Mistake(f"unknown login source {word!r}", suggest(word, SOURCES))
    return word.lower()


def _header(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9-]+", name):
        raise Mistake(f"{name!r} is not a header name", "use letters, digits and hyphens")
    return name


def _realm(text: str) -> str:
    if not re.fullmatch(r"[ !#-\[\]-~]+", text):
        raise Mistake("the realm must be ASCII, without quotes or backslashes")
    return text


def _name(text: str) -> str:
    if not is_name(text) or ":" in text:
        raise Mistake(f"{text!r} cannot be part of a user name", "leave out /, \\ and :")
    return text


def _filter_with(placeholder: str) -> AfterValidator:
    def check(text: str) -> str:
        balanced = text.startswith("(") and text.count("(") == text.count(")")
        if not balanced or not any(name in text for name in placeholder.split(" or ")):
            raise Mistake(f"an LDAP filter must be in parentheses and contain {placeholder}")
        return text

    return AfterValidator(check)


ProviderUrl = Annotated[str, AfterValidator(_provider_url)]
Algorithm = Annotated[str, AfterValidator(_algorithm)]
HeaderName = Annotated[str, AfterValidator(_header)]
Name = Annotated[str, AfterValidator(_name)]
Text = Annotated[str, Field(min_length=1)]
ClaimValue = Annotated[Text, BeforeValidator(claim_text)]
ClientAuth = Literal[
    "auto", "client_secret_basic", "client_secret_post", "client_secret_jwt", "private_key_jwt"
]


class VouchingSettings(Section):
    """A source that tells who someone is when they log in, and cannot be asked afterwards."""

    name_prefix: Name | None = None
    omits_empty_groups: bool = False
    """If true, a login without groups means "in no group". If false, its groups are unknown."""

    @property
    @abstractmethod
    def groups_from(self) -> str | None:
        """The claim or header that has a login's groups."""


class TokenSettings(VouchingSettings):
    """What Bearer tokens and browser logins have in common."""

    issuer: Text
    ca_file: FilePath | None = None
    outbound_proxy: Annotated[str, AfterValidator(_outbound_proxy)] | None = None
    """An HTTP proxy's URL, or `environment` for HTTPS_PROXY and NO_PROXY."""
    name_claim: Text = "sub"
    groups_claim: Text | None = None
    required_claims: dict[Text, Annotated[Many[ClaimValue], Field(min_length=1)]] = Field(
        default_factory=dict
    )
    """Each claim must have one of its values."""
    keep_domain: bool = False
    """Leave one of `domains` in the name, unless the directory knows the person."""

    @property
    def groups_from(self) -> str | None:
        return self.groups_claim


class JwtSettings(TokenSettings):
    """Bearer tokens. With no secret, key file or JWKS URL, the issuer's discovery is used."""

    audience: Annotated[Many[Text], Field(min_length=1)]
    algorithms: Annotated[Many[Algorithm], Field(min_length=1)]
    secret_file: FilePath | None = None
    secret_env: str | None = None
    public_key_file: FilePath | None = None
    jwks_url: ProviderUrl | None = None

    @model_validator(mode="after")
    def _one_kind_of_key(self) -> Self:
        keys = (self.secret_file, self.secret_env, self.public_key_file, self.jwks_url)
        if sum(key is not None for key in keys) > 1:
            raise Mistake("give only one of secret_file, secret_env, public_key_file and jwks_url")
        shared = bool(self.secret_file or self.secret_env)
        for name in self.algorithms:
            if (name in HMAC_ALGORITHMS) != shared:
                needs = "a public key, not a secret" if shared else "secret_file or secret_env"
                raise Mistake(f"{name} needs {needs}", "HS algorithms cannot be mixed with others")
        if not any(keys):
            _provider_url(self.issuer)
        return self


class OidcSettings(TokenSettings):
    """Browser login."""

    issuer: ProviderUrl
    client_id: Text
    client_secret_file: FilePath | None = None
    client_secret_env: str | None = None
    client_key_file: FilePath | None = None
    """In place of a secret: a PEM private key, and its certificate if the provider has one."""
    client_key_id: Text | None = None
    client_auth: Annotated[ClientAuth, Keyword] = "auto"
    cookie_secret_file: FilePath | None = None
    cookie_secret_env: str | None = None
    scopes: Many[Text] = ("openid", "profile", "email")
    session_lifetime: Annotated[Duration, Field(ge=1)] = 8 * 3600
    provider_logout: Annotated[Literal["offer", "always", "never"], Keyword] = "offer"
    after_logout_url: ProviderUrl | None = None
    """Where the provider sends the browser after its own logout. Register it there."""

    @model_validator(mode="after")
    def _one_kind_of_credential(self) -> Self:
        secret = bool(self.client_secret_file or self.client_secret_env)
        if secret and self.client_key_file:
            raise Mistake("give either a client secret or client_key_file")
        if self.client_auth == "private_key_jwt" and not self.client_key_file:
            raise Mistake("private_key_jwt needs client_key_file")
        if self.client_auth.startswith("client_secret") and not secret:
            raise Mistake(f"{self.client_auth} needs client_secret_file or client_secret_env")
        return self

    @model_validator(mode="after")
    def _can_sign_cookies(self) -> Self:
        client = self.client_secret_file or self.client_secret_env
        if not (client or self.cookie_secret_file or self.cookie_secret_env):
            raise Mistake(
                "there is no secret to sign cookies with",
                "set client_secret_file, or cookie_secret_file for a client without a secret",
            )
        return self


class LdapSettings(Section):
    """An LDAP directory or Active Directory. Several URLs are replicas, tried in order."""

    url: Annotated[Many[Annotated[str, AfterValidator(_directory_url)]], Field(min_length=1)]
    starttls: bool = True
    ca_file: FilePath | None = None
    bind_dn: Text | None = None
    bind_password_file: FilePath | None = None
    bind_password_env: str | None = None
    user_base: Text | None = None
    """On Active Directory, the whole domain if it is left out."""
    user_filter: Annotated[str, _filter_with("{name}")] | None = None
    """(uid={name}), or on Active Directory the users by their name_attribute."""
    name_attribute: Text | None = None
    """uid, or on Active Directory sAMAccountName."""
    group_base: Text | None = None
    group_filter: Annotated[str, _filter_with("{dn} or {name}")] = "(member={dn})"
    group_attribute: Text | None = None
    """cn, or on Active Directory without a group_base sAMAccountName."""
    merge_groups: bool = False
    """Several groups of one name all get what is granted to that name."""
    distribution_groups: bool = False
    """On Active Directory, these get grants as security groups do."""
    computer_logins: bool = False
    """Computer and trust accounts can log in."""
    assume_enabled: bool = False
    """An account whose state the bind account may not read counts as enabled."""
    timeout: Annotated[Duration, Field(ge=1)] = 5
    remember: Duration = 60

    @model_validator(mode="after")
    def _whole_login(self) -> Self:
        if bool(self.bind_dn) != bool(self.bind_password_file or self.bind_password_env):
            raise Mistake("bind_dn and bind_password_file (or bind_password_env) go together")
        return self


class ProxySettings(VouchingSettings):
    """A name that one of `trusted_proxies` has already checked."""

    user_header: HeaderName
    groups_header: HeaderName | None = None
    groups_separator: Text = ","

    @property
    def groups_from(self) -> str | None:
        return self.groups_header


class ThrottleSettings(Section):
    """How many different wrong passwords are allowed within `window`."""

    per_account: Annotated[int, Field(ge=1)] = 10
    per_address: Annotated[int, Field(ge=1)] = 50
    window: Annotated[Duration, Field(ge=1)] = 300


class AuthSettings(Section):
    """With no source at all, every caller is anonymous."""

    htpasswd: FilePath | None = None
    htgroup: FilePath | None = None
    """An Apache AuthGroupFile. Its groups count as the policy's own do, for users of any source."""
    ldap: LdapSettings | None = None
    jwt: JwtSettings | None = None
    oidc: OidcSettings | None = None
    proxy: ProxySettings | None = None
    same_users: Many[Annotated[str, AfterValidator(_source)]] = ()
    beyond_directory: Many[Annotated[str, AfterValidator(_source)]] = ()
    """Sources that share the directory's users, and may also bring people whom it lacks."""
    domains: Many[Name] = ()
    guest: Name = "guest"
    realm: Annotated[str, AfterValidator(_realm)] = "davgate"
    throttle: ThrottleSettings = ThrottleSettings()
    keys_after_last_login: Duration = 30 * 86400
    session_lifetime: Annotated[Duration, Field(ge=1)] = 8 * 3600
    """How long a login by the form lasts. Use does not extend it."""
    password_change: bool = True
    """Users of the password file may change their own password, if the file is writable."""

    @property
    def has_passwords(self) -> bool:
        return bool(self.htpasswd or self.ldap)

    @property
    def vouching(self) -> dict[str, VouchingSettings]:
        """The sources in use that cannot be asked who they know."""
        sources = {"jwt": self.jwt, "oidc": self.oidc, "proxy": self.proxy}
        return {name: source for name, source in sources.items() if source}

    @property
    def prefixes(self) -> dict[str, str]:
        """The name prefix, or "", of each of `vouching`."""
        return {name: source.name_prefix or "" for name, source in self.vouching.items()}

    def share_names(self, one: str, other: str) -> bool:
        """Whether a name means the same person in both sources."""
        twins = set[str]()
        if self.jwt and self.oidc:
            a, b = ((s.issuer, s.name_claim, s.name_prefix) for s in (self.jwt, self.oidc))
            twins = {"jwt", "oidc"} if a == b else twins
        same = set(self.same_users)
        return (
            one == other
            or {one, other} <= twins
            or {one, other} <= (same | twins if same & twins else same)
        )

    @model_validator(mode="after")
    def _names_cannot_collide(self) -> Self:
        for (one, a), (other, b) in combinations(self.prefixes.items(), 2):
            if a.lower() == b.lower() and not self.share_names(one, other):
                raise Mistake(
                    f"{one} and {other} could give one name to two different people",
                    f"if they know the same people, set same_users: [{one}, {other}]; "
                    "if not, give one of them a name_prefix",
                )
        return self
