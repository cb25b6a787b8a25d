"""HTTP to an identity provider: verified, bounded in time and size, and through a proxy if set."""

import json
from base64 import b64encode
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

import aiohttp
from yarl import URL

from gateway.config.auth import TokenSettings, is_protected_url
from gateway.identity.tls_trust import tls_context
from gateway.refusals import Reason, Refusal

_TIMEOUT = aiohttp.ClientTimeout(total=10)
_MAX_BYTES = 1024 * 1024
_MAX_REDIRECTS = 5


class Answer(NamedTuple):
    url: str
    status: int
    media_type: str
    location: URL | None
    body: bytes

    def __str__(self) -> str:
        onward = f", a redirect to {self.location.with_query(None)}" if self.location else ""
        return f"{self.url} answered {self.status}{onward}"

    def fields(self) -> dict[str, Any] | None:
        try:
            document = json.loads(self.body)
        except (ValueError, RecursionError):
            return None
        return document if isinstance(document, dict) else None

    def document(self) -> dict[str, Any]:
        if (document := self.fields()) is None:
            raise unavailable(f"{self} without a JSON object")
        return document


class Transport:
    def __init__(self, settings: TokenSettings) -> None:
        self._tls = tls_context(settings.ca_file)
        self._proxy = settings.outbound_proxy

    async def published(self, url: str) -> dict[str, Any]:
        """A document for anyone. Only here are redirects followed, as no secret goes along."""
        for _ in range(_MAX_REDIRECTS + 1):
            answer = await self.call(url)
            if answer.status == 200:
                return answer.document()
            if answer.location is None:
                raise unavailable(str(answer))
            url, secure = str(answer.location), answer.location.scheme == "https"
            if not (secure or (is_protected_url(url) and URL(answer.url).scheme == "http")):
                raise unavailable(f"{answer}, which is not HTTPS")
        raise unavailable(f"{answer}, after {_MAX_REDIRECTS} others")

    async def call(
        self,
        url: str,
        headers: Mapping[str, str] | None = None,
        form: Mapping[str, str] | None = None,
    ) -> Answer:
        """A GET, or a POST of `form`."""
        proxy, proxy_headers = self._proxy_for(url)
        way = f"{url} by way of {proxy}" if proxy else url
        try:
            async with (
                aiohttp.ClientSession(timeout=_TIMEOUT) as session,
                session.request(
                    "POST" if form else "GET",
                    url,
                    data=form,
                    headers={"Accept": "application/json", **(headers or {})},
                    ssl=self._tls,
                    allow_redirects=False,
                    proxy=proxy,
                    proxy_headers=proxy_headers,
                ) as response,
            ):
                body = bytearray()
                async for chunk in response.content.iter_any():
                    body += chunk
                    if len(body) > _MAX_BYTES:
                        raise unavailable(f"{url} sent more than {_MAX_BYTES} bytes")
                moved = response.headers.get("Location") if 300 < response.status < 400 else None
                location = URL(url).join(URL(moved)) if moved else None
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            cause = str(error).replace(f" ssl:{self._tls}", "")
            raise unavailable(f"{way}: {cause or 'timed out'}") from None
        return Answer(url, response.status, response.content_type, location, bytes(body))

    def _proxy_for(self, url: str) -> tuple[URL | None, dict[str, str] | None]:
        """Plain HTTP is for this machine alone. A password leaves the URL, which errors repeat."""
        proxy = self._proxy if url.lower().startswith("https:") else None
        if proxy == "environment":
            exempt = proxy_bypass_environment(url.split("/")[2])
            proxy = None if exempt else getproxies_environment().get("https")
        if not proxy:
            return None, None
        try:
            given = URL(proxy if "://" in proxy else f"http://{proxy}")
            origin = given.origin()
        except ValueError:
            raise unavailable("HTTPS_PROXY is not a URL") from None
        login = b64encode(f"{given.user}:{given.password or ''}".encode()).decode()
        return origin, {"Proxy-Authorization": f"Basic {login}"} if given.user else None


def unavailable(detail: str) -> Refusal:
    message = "The identity provider is not available now. Try again shortly."
    return Refusal(
        Reason.IDENTITY_UNAVAILABLE, message, detail=detail, headers={"Retry-After": "5"}
    )


def misconfigured(detail: str) -> Refusal:
    """Trying again will not help."""
    message = (
        "The gateway and the identity provider have settings that do not match. Tell your "
        "administrator."
    )
    return Refusal(Reason.IDENTITY_UNAVAILABLE, message, detail=detail)
