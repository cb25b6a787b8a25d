"""One backend: where it is, its connections, and what is known of it."""

import asyncio
import time
from collections.abc import Iterable

from gateway.config.mounts import MountSettings
from gateway.dav import names, property_files
from gateway.dav.history import history_at, holds_upload, may_name_history
from gateway.dav.traits import Trait
from gateway.listings.prefixes import Prefixes
from gateway.memo import Memo
from gateway.paths import Segments, encode, show
from gateway.refusals import Refusal
from gateway.tls_trust import client_context
from gateway.upstream.digest import Credentials
from gateway.upstream.headers import RequestHeaders
from gateway.upstream.login import BackendLogins
from gateway.upstream.pool import Pool
from gateway.upstream.profile import Fact, Facts, Observations, Profile

_MOST_SERVERS = 16
_MOST_DESCRIBED = 6  # Python's server drops connections beyond that


class Mount:
    """`private` are request headers that no backend may see."""

    def __init__(self, settings: MountSettings, private: Iterable[str] = ()) -> None:
        url, login = settings.backend, settings.login
        self.settings = settings
        self.path = settings.path
        self.label = show(settings.path)
        self.prefixes = Prefixes(settings.path, url.prefix)
        self.host = f"Host: {url.authority}\r\n"
        self.request_headers = RequestHeaders(private, settings.forward_headers)
        self.login = Credentials(login.user, login.password()) if login else None
        tls = client_context(settings.ca_file) if url.scheme == "https" else None
        self.pool = Pool(url, settings.timeouts, tls)
        self.logins = BackendLogins(self.pool, self.host, settings.digest_only)
        self.describing = asyncio.Semaphore(_MOST_DESCRIBED)  # files asked about for listings

        self.profile = Profile.of(settings, Observations())
        self.surveyed = 0.0  # when; 0 if the profile is in doubt
        self.greeted = 0.0  # when it was last asked whether it has gained WebDAV
        self.doubts = 0  # how often a profile that was in use fell into doubt
        self.survey: asyncio.Task[Refusal | None] | None = None
        self.probed: dict[Trait, float] = {}  # when each was last probed by itself
        self.servers: set[str | None] = set()  # the Server headers that go with the profile
        self.takes_times = False  # it has accepted an upload's X-OC-Mtime
        self.last_file: Segments | None = None  # a sample, for a backend that lists nothing
        # Paths that it has called files, each with a hash of what described its last download.
        self.served_files: Memo[Segments, tuple[int, bool]] = Memo(10_000)

    def target(self, path: Segments, slash: bool) -> str:
        """The backend's request target for a public path."""
        return encode(self.prefixes.to_backend(path), slash)

    def url(self, path: Segments, slash: bool) -> str:
        return self.settings.backend.origin + self.target(path, slash)

    def shares_backend(self, other: "Mount") -> bool:
        ours, theirs = self.settings, other.settings
        same_login = (self.login, ours.pass_login) == (other.login, theirs.pass_login)
        return same_login and ours.backend.origin == theirs.backend.origin

    @property
    def may_have_trash(self) -> bool:
        """Also without the setting: from earlier, or for what a DELETE has set aside."""
        profile, settings = self.profile, self.settings
        sets_aside = profile.dav and settings.complete.folders and profile.may_omit_dotfiles
        return bool(settings.trash) or profile.observed.has_trash or sets_aside

    def readings(self, path: Segments, traits: frozenset[Trait]) -> list[Segments]:
        """The other public paths that those of `traits` which are not ruled out make of `path`."""
        inner = path[len(self.path) :]
        return [self.path + each for each in names.readings(inner, traits & self.profile.possible)]

    def history_root(self, path: Segments) -> Segments | None:
        """The folder whose old versions, trash or uploads lie at `path`, if they are closed."""
        if holds_upload(path[len(self.path) :]):
            return self.path
        if self.settings.history == "open":
            return None
        top = len(self.prefixes.backend)
        index = history_at(self.prefixes.to_backend(path), top)
        return None if index is None else path[: len(self.path) + index - top]

    def is_history(self, path: Segments) -> bool:
        """Whether `path` lies in a folder of old versions or trash, be that closed or open."""
        return history_at(self.prefixes.to_backend(path), len(self.prefixes.backend)) is not None

    def may_misread(self, folder: Segments, children: str) -> bool:
        """A quick test for other readings and for history, of names that are joined by slashes."""
        text = "/".join((*folder[len(self.path) :], children))
        misread = names.trigger(names.LOOKUP & self.profile.possible)(text)
        misread = misread or property_files.may_name_one(text)
        return bool(misread) or may_name_history(self.prefixes.backend, text)

    def adopt(self, observed: Observations) -> None:
        self.profile = Profile.of(self.settings, observed)

    def learn(self, facts: Facts) -> None:
        self.adopt(self.profile.observed.with_facts(facts))

    def doubt(self) -> None:
        """The backend may have been replaced. The next request waits for a new survey."""
        self.doubts += bool(self.surveyed)
        self.surveyed, self.takes_times = 0.0, False
        self.served_files.clear()
        self.adopt(self.profile.observed.in_doubt())

    def saw_server(self, server: str | None) -> None:
        """Called for a Server header that is not among `servers`."""
        if len(self.servers) < _MOST_SERVERS:
            self.servers.add(server)
            self.doubt()

    def saw_failure(self, least_age: float) -> None:
        if self.surveyed and time.time() - self.surveyed >= least_age:
            self.doubt()

    def saw_file(self, path: Segments) -> None:
        """The first file gives the probes something to ask for."""
        sample = self.profile.observed.sample
        wanted = self.last_file is None and (sample is None or sample.is_folder)
        if names.is_plain("/".join(path[len(self.path) :])):
            self.last_file = path
            if wanted and not self.profile.dialect.known:
                self.surveyed = 0.0

    def saw_listed(self, paths: Iterable[Segments]) -> None:
        """`paths` are children that a PROPFIND named."""
        if Trait.HIDES_DOTFILES not in self.profile.observed.facts and any(
            path[-1][0] == "." for path in paths
        ):
            self.learn({Trait.HIDES_DOTFILES: Fact(False, "a PROPFIND listed a dot-file")})
