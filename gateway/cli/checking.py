"""The work of `davgate check`: every file is read even if another one is wrong."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pydantic import ConfigDict, ValidationError

from gateway.cli.examining import names_of
from gateway.config import risks
from gateway.config.auth import AuthSettings
from gateway.config.document import Document, load_document
from gateway.config.fields import FilePath, Section
from gateway.config.policy import load_groups, load_policy, load_source
from gateway.config.settings import Settings, read_settings
from gateway.identity.management.advice import advice
from gateway.identity.management.config_check import check_auth
from gateway.identity.management.examination import examine_source
from gateway.policy.language.group_file import NO_GROUPS
from gateway.policy.lint import lint
from gateway.policy.lint.names import NamesInUse, names_in_use
from gateway.problems import InvalidFile, Mistake, Problem, printable
from gateway.refusals import Refusal
from gateway.server.tls import load_certificate
from gateway.store.connect import server_warnings


class _PolicyCheck(Section):
    model_config = ConfigDict(extra="ignore")
    policy: FilePath | None = None
    shadow_policy: FilePath | None = None


class _LoginCheck(Section):
    model_config = ConfigDict(extra="ignore")
    auth: AuthSettings = AuthSettings()


def check(config: Path) -> tuple[list[Problem], list[Problem]]:
    """Errors and warnings."""
    errors: list[Problem] = []
    warnings: list[Problem] = []

    @contextmanager
    def collecting() -> Iterator[None]:
        try:
            yield
        except InvalidFile as invalid:
            errors.extend(invalid.problems)

    with collecting():
        document, settings = load_document(config), None
        with collecting():
            settings = read_settings(document)
            warnings += risks.warnings(settings, document)
            with collecting():
                warnings += _store_warnings(settings, document)
            if settings.tls is not None:
                load_certificate(settings.tls)
        context = {"folder": config.parent}
        users = groups = auth = None
        names, filed = NamesInUse(), NO_GROUPS
        with suppress(ValidationError):  # already reported
            auth = _LoginCheck.model_validate(document.data, context=context).auth
            problems, users = check_auth(auth)
            errors += problems
            groups = None if auth.ldap or auth.prefixes else frozenset[str]()
            with collecting():
                filed = load_groups(auth.htgroup)
        with suppress(ValidationError):
            files = _PolicyCheck.model_validate(document.data, context=context)
            for path in filter(None, (files.policy, files.shadow_policy)):
                with collecting():
                    if auth and auth.htgroup and filed is NO_GROUPS:
                        load_source(path)  # Its tests and its groups would be blamed wrongly.
                        continue
                    policy = load_policy(path, filed, warnings.append)
                    warnings += lint(policy, users, groups, time.time())
                    if path == files.policy:
                        names = names_of(settings, policy) if settings else names_in_use(policy)
        if auth:
            warnings += _login_warnings(auth, names, document, ask=not problems)
    return errors, list(dict.fromkeys(warnings))


def _login_warnings(
    auth: AuthSettings, names: NamesInUse, document: Document, ask: bool
) -> Iterator[Problem]:
    for source, message, hint in advice(auth, names):
        yield document.problem(("auth", source), message, hint)
    if auth.htpasswd and "htpasswd" in auth.same_users and ask:
        for warning in asyncio.run(examine_source(auth, "htpasswd", names)).warnings:
            yield document.problem(("auth", "htpasswd"), printable(warning))
    if auth.ldap and ask:
        report = asyncio.run(examine_source(auth, "ldap", names))
        unusable = [f"the directory cannot be used now: {report.error}"] if report.error else []
        for warning in (*unusable, *report.warnings):
            yield document.problem(("auth", "ldap"), printable(warning))


def _store_warnings(settings: Settings, document: Document) -> list[Problem]:
    if settings.redis is None:
        return []
    try:
        found = asyncio.run(server_warnings(settings.redis))
    except Refusal as refusal:
        found = [f"Redis could not be checked: {refusal.detail or refusal}"]
    except Mistake as mistake:
        raise InvalidFile([document.problem(("redis",), mistake.message, mistake.hint)]) from None
    return [document.problem(("redis",), warning) for warning in found]
