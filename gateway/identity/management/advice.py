"""Whom the login settings will refuse, or let in, that the operator may not expect.

Advice about a default ends when the setting is written out, with either value.
"""

from collections.abc import Iterator
from typing import NamedTuple

from gateway.config.auth import AuthSettings, TokenSettings
from gateway.identity.credentials import strip_domain
from gateway.policy.lint.names import NamesInUse

_EDITABLE_AT_ENTRA = ("preferred_username", "email", "upn", "unique_name")


class Advice(NamedTuple):
    source: str
    message: str
    hint: str


def advice(auth: AuthSettings, names: NamesInUse) -> Iterator[Advice]:
    for source, settings in auth.vouching.items():
        found = [*_on_groups(auth, source, names), *_on_directory(auth, source)]
        if isinstance(settings, TokenSettings):
            found += [*_on_domains(auth, source, settings, names), *_on_claims(settings)]
        yield from (Advice(source, *each) for each in found)


def _on_groups(auth: AuthSettings, source: str, names: NamesInUse) -> Iterator[tuple[str, str]]:
    settings = auth.vouching[source]
    if "omits_empty_groups" in settings.model_fields_set:
        return
    if settings.groups_from and names.refused:
        yield (
            f"a login without {settings.groups_from} has unknown groups, so every rule against a "
            f"group applies to it, such as those against group:{min(names.refused)}",
            "set omits_empty_groups: true if it is left out only for someone who is in no group, "
            "and otherwise false",
        )
    elif (foreign := names.refused - names.defined) and not (
        auth.ldap and auth.share_names(source, "ldap")
    ):
        key = "groups_claim" if isinstance(settings, TokenSettings) else "groups_header"
        yield (
            f"its logins include no groups, so rules against group:{min(foreign)} may "
            "miss its users",
            f"set {key}, or omits_empty_groups: true if they are in no group",
        )


def _on_directory(auth: AuthSettings, source: str) -> Iterator[tuple[str, str]]:
    unset = "beyond_directory" not in auth.model_fields_set
    if unset and auth.ldap and auth.share_names(source, "ldap"):
        yield (
            f"someone whom {source} logs in is refused if the directory lacks them",
            f"set auth.beyond_directory to [{source}] to let them in, and otherwise to []",
        )


def _on_domains(
    auth: AuthSettings, source: str, settings: TokenSettings, names: NamesInUse
) -> Iterator[tuple[str, str]]:
    shared = auth.ldap and auth.share_names(source, "ldap")
    if "keep_domain" not in settings.model_fields_set and not shared:
        hint = "set keep_domain: true to leave such names as they are, and otherwise false"
        if auth.domains:
            spellings = " or ".join(f"ana@{domain}" for domain in auth.domains)
            message = f"{spellings} in a token is the one user ana, for rules, homes and owners"
            holders = [s for s in ("htpasswd", "ldap") if getattr(auth, s)]
            apart = " or ".join(s for s in holders if not auth.share_names(source, s))
            clash = apart and not settings.name_prefix
            yield message + (f", and is refused if {apart} has an ana" if clash else ""), hint
        elif auth.ldap and not settings.name_prefix:
            yield (
                "a token is refused if the directory knows its name as a login, such as ana@DOMAIN",
                hint,
            )
    if not (settings.keep_domain or auth.ldap):
        for name in sorted(names.users):
            if (bare := strip_domain(name, auth.domains)) != name:
                message = f"the policy names the user {name!r}, whose domain logins drop"
                yield (
                    message,
                    f"denies apply to them, but grants need {bare!r}; or set keep_domain: true",
                )


def _on_claims(settings: TokenSettings) -> Iterator[tuple[str, str]]:
    host = settings.issuer.removeprefix("https://").partition("/")[0]
    name, required = settings.name_claim, settings.required_claims
    if host in ("login.microsoftonline.com", "sts.windows.net"):
        if name in _EDITABLE_AT_ENTRA:
            yield (
                f"at Entra ID, {name} can change and can pass to someone else",
                "set name_claim: oid",
            )
    elif name == "email" and "email_verified" not in required:
        message = "an e-mail address is a name even if the token does not say that it is verified"
        yield message, "add `email_verified: true` to required_claims"
    if host == "accounts.google.com" and "hd" not in required:
        yield "anyone with a Google account can log in", "add `hd: YOUR-DOMAIN` to required_claims"
