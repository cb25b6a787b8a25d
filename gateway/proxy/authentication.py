"""The second step: who is calling, and the policy as it applies to them now."""

from gateway.identity.model import Identity
from gateway.policy import Caller, Context, Policy
from gateway.proxy.authorization.access import Access
from gateway.proxy.request import AuthenticatedRequest, ParsedRequest

_NO_PASSWORDS: frozenset[str] = frozenset()


async def authenticate(request: ParsedRequest) -> AuthenticatedRequest:
    services, record, client = request.services, request.record, request.client
    headers, path = request.http.headers, request.target.path
    identity = await services.authenticator.identify(headers, client, path)
    record.user = identity.name
    if identity.groups:
        record.groups = tuple(sorted(identity.groups))
    if identity.key is not None:
        record.key = identity.key.id
    policies, rules = services.policies, services.store.rules.snapshot
    if policies.rules is not rules:
        await policies.catch_up(rules)
    policy = policies.current
    record.policy = policy.revision
    passwords = _NO_PASSWORDS
    if identity.folder_password is not None:
        passwords = await _matched_passwords(request, identity, policy)
    context = Context(
        record.time, client.ip, record.method, client.protocol, record.user_agent, passwords
    )
    view = policy.view(Caller(identity.name, identity.groups), context)
    access = Access(view, identity, services.store, services.cache, record, services.mounts)
    return AuthenticatedRequest(
        services,
        request.http,
        record,
        request.response,
        client,
        request.target,
        request.destination,
        policy,
        context,
        access,
    )


async def _matched_passwords(
    request: ParsedRequest, identity: Identity, policy: Policy
) -> frozenset[str]:
    """The hashes in the policy that the caller's folder password matches."""
    hashes, authenticator = policy.password_hashes, request.services.authenticator
    near = list(dict.fromkeys(digest for path in request.paths for digest in hashes(path)))
    matched = await authenticator.try_folder_password(identity, request.client, near, hashes(None))
    request.record.unlocked = tuple(sorted(map(Policy.fingerprint, matched)))
    return matched
