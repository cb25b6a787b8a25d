"""All that is asked of a backend on behalf of one client request."""

from time import perf_counter
from urllib.parse import quote

from gateway.paths import Segments
from gateway.upstream.mounts import Mount, backend_login_refused
from gateway.upstream.pool import Reply, Stream

# For an answer that we must read. Some servers pick a listing's format by User-Agent.
READABLE = "User-Agent: davgate\r\nAccept-Encoding: identity\r\n"

_KEPT_IN_NAMES = "!#$&'()*+,/:;=?@[]\\^`{|}"


class BackendSession:
    """`headers` go with each request: what the gateway itself says about the caller."""

    __slots__ = ("_caller", "_headers", "mount", "seconds")

    def __init__(self, mount: Mount, headers: str = "", user: str | None = None) -> None:
        self.mount = mount
        self.seconds = 0.0  # from each request's start to the end of its answer
        self._caller = headers, user
        self._headers = mount.headers + headers
        if user is not None and mount.settings.user_header:
            self._headers += f"{mount.settings.user_header}: {quote(user, _KEPT_IN_NAMES)}\r\n"

    def to(self, mount: Mount) -> "BackendSession":
        """The same caller at another mount."""
        return BackendSession(mount, *self._caller)

    async def send(
        self,
        method: str,
        path: Segments,
        slash: bool,
        headers: str,
        body: bytes | Stream | None = None,
        query: str = "",
    ) -> Reply:
        mount = self.mount
        # A mount's root is a folder, and a prefix without its slash may lie outside the share.
        target = mount.target(path, slash or path == mount.path) + query
        # A server that left the body unread would take it for our next request.
        last = isinstance(body, Stream) and not mount.profile.dialect.known
        started = perf_counter()

        def clock() -> None:
            self.seconds += perf_counter() - started

        try:
            reply = await mount.pool.send(method, target, self._headers + headers, body, last)
        except BaseException:
            clock()
            raise
        reply.on_close = clock
        if reply.status in (401, 407):
            reply.close()
            raise backend_login_refused()
        return reply
