"""Makes an answer readable without parsing it, for callers from whom nothing is hidden.

nginx copies a name's bytes into its XML and JSON. One name with a control character, or one that
is not UTF-8, makes every client reject the whole folder.
"""

from codecs import utf_8_decode

from gateway.listings.xmltext import legal

_CONTROLS = bytes(set(range(32)) - set(b"\t\n\r"))


class StreamEscaper:
    """Percent-encodes what XML forbids in a stream of UTF-8, and changes nothing else."""

    def __init__(self) -> None:
        self._unfinished = b""  # the start of a character

    def feed(self, chunk: bytes, *, final: bool = False) -> bytes:
        data, self._unfinished = self._unfinished + chunk, b""
        # A search for each byte runs at the speed of memory, many times that of one pattern.
        sound = not any(control in data for control in _CONTROLS)
        if sound and data.isascii():
            return data
        try:
            text, length = utf_8_decode(data, "strict", final)
            sound = sound and "\ufffe" not in text and "\uffff" not in text
        except UnicodeDecodeError:
            (text, length), sound = utf_8_decode(data, "surrogateescape", final), False
        self._unfinished = data[length:]
        return data[:length] if sound else legal(text).encode()
