"""All that is asked of a backend on behalf of one client request."""

from time import perf_counter
from urllib.parse import quote

from aiohttp import hdrs

from gateway.paths import Segments
from gateway.refusals import Reason, Refusal
from gateway.upstream.digest import Credentials
from gateway.upstream.mount import Mount
from gateway.upstream.pool import Reply, Stream
from gateway.upstream.type_maps import refuse_type_map

# For an answer that we must read. Some servers pick a listing's format by User-Agent.
READABLE = "User-Agent: davgate\r\nAccept-Encoding: identity\r\n"

_KEPT_IN_NAMES = "!#$&'()*+,/:;=?@[]\\^`{|}"
# nginx answers PROPFIND with 500 if a file is moved or deleted while it reads the folder.
_LISTING_TRIES = 3
_NOTABLE = frozenset({401, 407, 502, 503})
# One path that always fails must not have the backend surveyed again at every request.
_SURVEY_PAUSE = 5


class BackendChanged(Refusal):
    """The request was judged for a backend that has since shown itself to be another."""

    def __init__(self) -> None:
        super().__init__(Reason.BACKEND_BROKEN, detail="the backend changed during the request")


class BackendSession:
    """`headers` go with each request: what the gateway itself says about the caller.

    Without `headers` the session is the gateway's own. `own_login` is the caller's password.
    """

    __slots__ = ("_headers", "_login", "caller", "doubts", "mount", "seconds")

    def __init__(
        self,
        mount: Mount,
        headers: str = "",
        user: str | None = None,
        own_login: Credentials | None = None,
    ) -> None:
        settings = mount.settings
        self.mount = mount
        self.doubts = mount.doubts  # as of the profile that the request is judged by
        self.seconds = 0.0  # from each request's start to the end of its answer
        self.caller = headers, user, own_login
        self._headers = mount.host + headers
        self._login = own_login if settings.pass_login and headers else mount.login
        if user is not None and settings.user_header:
            self._headers += f"{settings.user_header}: {quote(user, _KEPT_IN_NAMES)}\r\n"

    def to(self, mount: Mount) -> "BackendSession":
        """The same caller at another mount."""
        return BackendSession(mount, *self.caller)

    async def send(
        self,
        method: str,
        path: Segments,
        slash: bool,
        headers: str,
        body: bytes | Stream | None = None,
        query: str = "",
        *,
        tries: int = _LISTING_TRIES,
    ) -> Reply:
        mount, login = self.mount, self._login
        # A mount's root is a folder, and a prefix without its slash may lie outside the share.
        target = mount.target(path, slash or path == mount.path) + query
        # A server that left the body unread would take it for our next request.
        last = isinstance(body, Stream) and not mount.profile.dialect.known
        lines = self._headers + headers
        started = perf_counter()

        def clock() -> None:
            self.seconds += perf_counter() - started

        try:
            if login is None:
                reply = await mount.pool.send(method, target, lines, body, last)
            else:
                reply = await mount.logins.send(login, method, target, lines, body, last)
        except BaseException as error:
            clock()
            if isinstance(error, Refusal) and error.reason is Reason.BACKEND_UNREACHABLE:
                mount.saw_failure(0)
            raise
        reply.on_close = clock
        if (server := reply.headers.get(hdrs.SERVER)) not in mount.servers:
            mount.saw_server(server)
        if reply.status == 500 and method == "PROPFIND" and tries > 1:
            reply.close()
            return await self.send(method, path, slash, headers, body, query, tries=tries - 1)
        if reply.status in _NOTABLE:
            self._heed(reply)
        if method == "GET" and mount.profile.dialect.names_variants:
            refuse_type_map(path, slash, reply)
        return reply

    def _heed(self, reply: Reply) -> None:
        mount, (on_behalf, user, _) = self.mount, self.caller
        if reply.status >= 500:  # a proxy in front, whose server may come back as another
            mount.saw_failure(_SURVEY_PAUSE)
            return
        reply.close()
        mount.logins.note(reply)
        if not (mount.settings.pass_login and on_behalf):
            raise mount.logins.refused(configured=mount.login is not None)
        if user is None:
            raise Refusal(Reason.LOGIN_REQUIRED, detail="the backend asks for a login")
        if self._login is None:
            message = "The file server has its own accounts. Log in with your name and password."
            detail = "the mount has `pass_login`, and the caller did not log in with a password"
        else:
            message = "The file server does not accept your name and password here."
            detail = "the backend answered the user's own login with 401"
        raise Refusal(Reason.BACKEND_LOGIN, message, detail=detail, status=403)
