"""Which certificates a directory or an identity provider may present."""

import ssl
from pathlib import Path

from gateway.problems import InvalidFile, Problem
from gateway.tls_trust import client_context


def tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """Raises InvalidFile."""
    try:
        return client_context(ca_file)
    except OSError as error:
        message = "contains no certificate" if isinstance(error, ssl.SSLError) else "cannot be read"
        hint = "ca_file names a PEM file with the certificate of the authority"
        raise InvalidFile([Problem(str(ca_file), 0, message, hint)]) from None
