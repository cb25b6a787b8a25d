"""The second step: who is calling, what their URLs mean, and the policy as it applies to them."""

import time
from dataclasses import replace

from multidict import CIMultiDictProxy

from gateway.identity.credentials import Basic, parse_authorization
from gateway.identity.model import Identity
from gateway.policy import Context, Policy
from gateway.policy.language.matching import LONGEST_SEARCHED
from gateway.proxy.request import AuthenticatedRequest, ParsedRequest
from gateway.proxy.roots import identify_among_roots, with_root
from gateway.refusals import Reason, Refusal
from gateway.upstream.digest import Credentials
from gateway.urls import SHARED

_NO_PASSWORDS: frozenset[str] = frozenset()


async def authenticate(
    request: ParsedRequest, sent: CIMultiDictProxy[str] | None = None
) -> AuthenticatedRequest:
    """`sent` are the headers that may log the caller in, if not all may."""
    services, record, client = request.services, request.record, request.client
    headers, path = request.http.headers if sent is None else sent, request.target.path
    policies, shared = services.policies, path[:2] == SHARED
    if shared or policies.current.roots:
        identity = await identify_among_roots(request, headers)
    else:
        identity = await services.authenticator.identify(headers, client, path)
    record.user = identity.name
    if identity.groups:
        record.groups = tuple(sorted(identity.groups))
    record.doubt = identity.logged_doubt
    if identity.key is not None:
        record.key = identity.key.id
    if record.time >= policies.good_until:
        await policies.latest()
    policy = policies.current
    if shared or policy.roots or not path:
        request = with_root(request, policy, identity)
    if identity.cookie:  # or the Back button would still show the file after a logout
        request.response.add_header("Vary", "Cookie")
    services.occupancy.enter(record, identity)
    services.cutoff.enter(request.response, identity, record.time)
    if len(record.user_agent or "") > LONGEST_SEARCHED and "user_agent" in policy.condition_keys:
        message = f"A User-Agent may be at most {LONGEST_SEARCHED} characters long."
        raise Refusal(Reason.BAD_HEADER, message)
    record.policy = policy.revision
    passwords = _NO_PASSWORDS
    if identity.folder_passwords:
        passwords = await _matched_passwords(request, identity, policy)
    context = Context(
        record.time, client.ip, record.method, client.protocol, record.user_agent, passwords
    )
    view = policy.view(identity.caller, context)
    login = _own_login(request, identity) if services.mounts.pass_logins else None
    access = services.access(view, identity, record, login)
    return AuthenticatedRequest(
        services,
        request.http,
        record,
        request.response,
        client,
        request.target,
        request.destination,
        request.urls,
        policy,
        context,
        access,
    )


async def renew(request: AuthenticatedRequest) -> AuthenticatedRequest:
    """The request as if it came now, for one that goes on to read more. Its login must still be
    good, and its URLs mean the same."""
    services, was, now = request.services, request.access.identity, time.time()
    path = (request.urls.link or request.target.path) if was.by_link else None
    identity = await services.authenticator.identify(request.headers, request.client, path)
    if now >= services.policies.good_until:
        await services.policies.latest()
    policy = services.policies.current
    before = was.name, was.key and was.key.id, was.folder_passwords, request.policy.root(was.caller)
    key = identity.key and identity.key.id
    if (identity.name, key, identity.folder_passwords, policy.root(identity.caller)) != before:
        raise Refusal(Reason.LOGIN_REQUIRED, detail="the login ended during the request")
    context = request.context._replace(time=now)
    view, login = policy.view(identity.caller, context), request.access.login
    access = services.access(view, identity, request.record, login)
    return replace(request, policy=policy, context=context, access=access)


def _own_login(request: ParsedRequest, identity: Identity) -> Credentials | None:
    """Only what the gateway has accepted as the caller's own password goes to a backend."""
    if identity.checked_login is None:
        return None
    account, reading = identity.checked_login
    sent = parse_authorization(identity.session_login or request.headers["Authorization"])
    assert isinstance(sent, Basic)
    return Credentials(account, sent.readings[reading].password)


async def _matched_passwords(
    request: ParsedRequest, identity: Identity, policy: Policy
) -> frozenset[str]:
    """The hashes in the policy that the caller's folder password matches."""
    hashes, authenticator = policy.password_hashes, request.services.authenticator
    near = list(dict.fromkeys(digest for path in request.paths for digest in hashes(path)))
    matched = await authenticator.try_folder_password(identity, request.client, near, hashes(None))
    request.record.unlocked = tuple(sorted(map(Policy.fingerprint, matched)))
    return matched
