"""Cross-site request forgery."""

from gateway.proxy.request import ParsedRequest
from gateway.refusals import Reason, Refusal


def check_origin(request: ParsedRequest) -> None:
    """A browser adds cookies and remembered passwords to what any other site makes it send."""
    origin, client = request.header("Origin"), request.client
    if origin is None:
        return
    # Behind a TLS proxy that we were not told to trust, the browser's scheme is https.
    own = {f"{scheme}://{client.host}" for scheme in (client.protocol, "https")}
    own |= {url.removesuffix(":443" if url.startswith("https") else ":80") for url in own}
    if origin.lower() not in own:
        raise Refusal(Reason.FOREIGN_ORIGIN, "Another site may not change anything here.")
