"""Which of a client's request headers a backend may see."""

import re

# None of these names a path, a method or a user.
_PASSED = re.compile(
    "|".join(
        (
            r"accept(-charset|-encoding|-language)?|user-agent|cache-control|pragma|prefer|brief",
            r"range|if-(range|match|none-match|modified-since|unmodified-since)",
            r"content-(type|encoding|language|range)|x-update-range",
            r"lock-token|timeout",
            # Checksums.
            r"content-md5|(want-)?(digest|content-digest|repr-digest)|oc-checksum|x-hash",
            r"x-amz-(content-sha256|checksum-(crc32c?|sha1|sha256))",
            # The times and size of an upload, for ownCloud, Nextcloud and rclone.
            r"x-oc-[mc]time|oc-total-length",
            # Windows and Office.
            r"translate|ms-author-via|x-office-(major-)?version|x-featureversion",
            r"x-ms-cookieuri-requested|x-msgetweburl",
            # Finder and Apple's players.
            r"x-apple-[a-z0-9-]+|x-playback-session-id",
            r"tracestate",
        )
    )
).fullmatch

HOP_BY_HOP = "connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade|http2-settings"

# Not even a mount's `forward_headers` can add these.
_NEVER = re.compile(
    "|".join(
        (
            HOP_BY_HOP,
            # CGI reads _ and . as -, so such a name could pose as any header below.
            r".*[^a-z0-9-].*",
            # Credentials.
            "authorization|cookie2?|pw|x-folder-password|x-api-key",
            # Claims of who or where the client is.
            r"forwarded(-.*)?|x-forwarded(-.*)?|(x-)?(remote|auth|webauth|authenticated)-.*",
            r"x-(user|username|email|groups?|roles?|consumer|authentik|pomerium)(-.*)?",
            r"(x-)?(ssl|oidc)-.*|x-(amzn-oidc|goog-authenticated|goog-iap|ms-client)-.*",
            r"(.*-)?(real|client|connecting|originating)-ip|cf-access-.*|x-host|x-scheme",
            r"front-end-https|x-url-scheme",
            # Ways to make the backend act on another method or path.
            r"x-(http-)?method(-override)?|x-(original|rewrite|accel|envoy)-.*|x-sendfile.*",
            r"x-destination|file-path|oc-chunked|referer|x-msdavext.*",
            r".*-(copy|rename)-source.*|x-copy-from.*|x-object-manifest|x-symlink-target.*|source",
            # Read by the gateway, and written again in its own spelling if at all.
            "host|content-length|expect|destination|if|depth|overwrite|traceparent",
            "x-request-id|x-visibility|x-expected-entity-length",
        )
    )
).fullmatch


def is_forwarded(name: str) -> bool:
    """Whether it passes with default settings."""
    return _PASSED(name.lower()) is not None and may_be_forwarded(name)


def may_be_forwarded(name: str) -> bool:
    return _NEVER(name.lower()) is None
