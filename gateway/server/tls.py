"""Native TLS, with a certificate that can be replaced while connections stay open."""

import ssl
from typing import NamedTuple

from cryptography import x509

from gateway.config.settings import TlsSettings
from gateway.config.text import read_text
from gateway.problems import InvalidFile, Problem


class Certificate(NamedTuple):
    context: ssl.SSLContext
    expires: float


class Tls:
    """Listen with `context`. Each handshake uses whichever certificate is `current` then."""

    def __init__(self, certificate: Certificate) -> None:
        self.current = certificate
        self.context = certificate.context
        self.context.sni_callback = self._choose

    def replace(self, certificate: Certificate) -> None:
        self.current = certificate

    def _choose(
        self, connection: ssl.SSLSocket | ssl.SSLObject, _name: str | None, _context: object
    ) -> None:
        # OpenSSL calls this for clients that send no server name, too.
        connection.context = self.current.context


def load_certificate(settings: TlsSettings) -> Certificate:
    """Into a new context: a failed load would leave a live one with half of the pair."""

    def invalid(message: str, hint: str, file: object = settings.key_file) -> InvalidFile:
        return InvalidFile([Problem(str(file), 0, message, hint)])

    def no_passphrase() -> str:
        raise invalid("the key has a passphrase", "remove it: openssl pkey -in KEY -out PLAIN")

    chain = read_text(settings.cert_file)
    read_text(settings.key_file)  # OpenSSL would not say which file it could not read
    try:
        leaf = x509.load_pem_x509_certificates(chain.encode())[0]
    except ValueError:
        hint = "give the certificate and then its chain, in PEM"
        raise invalid("contains no certificate", hint, settings.cert_file) from None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(settings.cert_file, settings.key_file, no_passphrase)
    except OSError as error:
        why = getattr(error, "reason", None) or "NOT_A_KEY"
        message = f"cannot be used with {settings.cert_file}: {why.lower().replace('_', ' ')}"
        raise invalid(message, "give the certificate's own private key, in PEM") from None
    return Certificate(context, leaf.not_valid_after_utc.timestamp())
