"""A headless LibreOffice Writer: `with writer(home) as office: office("open", url)`."""

import json
import secrets
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from xml.etree import ElementTree
from zipfile import ZipFile

from tests.interop.clients.home import PASSWORD, USER, ClientError, Home
from tests.support.programs import require

_ODF = "urn:oasis:names:tc:opendocument:xmlns"
_MEDIA_TYPE = "application/vnd.oasis.opendocument.text"


def odt(text: str) -> bytes:
    """A document of one paragraph."""
    with ZipFile(content := BytesIO(), "w") as archive:
        archive.writestr("mimetype", _MEDIA_TYPE)
        archive.writestr(
            "META-INF/manifest.xml",
            f'<m:manifest xmlns:m="{_ODF}:manifest:1.0">'
            f'<m:file-entry m:full-path="/" m:media-type="{_MEDIA_TYPE}"/>'
            '<m:file-entry m:full-path="content.xml" m:media-type="text/xml"/></m:manifest>',
        )
        archive.writestr(
            "content.xml",
            f'<o:document-content xmlns:o="{_ODF}:office:1.0" xmlns:t="{_ODF}:text:1.0">'
            f"<o:body><o:text><t:p>{text}</t:p></o:text></o:body></o:document-content>",
        )
    return content.getvalue()


def text_of(document: bytes) -> str:
    with ZipFile(BytesIO(document)) as archive:
        return "".join(ElementTree.fromstring(archive.read("content.xml")).itertext())


@contextmanager
def writer(home: Home) -> Iterator[Callable]:
    """Yields a function that calls a method of `Writer` in uno_writer.py."""
    programs = Path(require("/usr/lib/libreoffice/program/libswlo.so")).parent
    require("/usr/lib/python3/dist-packages/uno.py")
    address = f"pipe,name=davgate-{secrets.token_hex(8)};urp;"
    office = [programs / "soffice", "--headless", "--norestore", f"--accept={address}"]
    script = Path(__file__).with_name("uno_writer.py")
    remote = ["/usr/bin/python3", "-I", script, address, USER, PASSWORD]
    with home.running(*office), home.running(*remote, stdout=subprocess.PIPE) as driver:

        def call(*words):
            print(json.dumps(words), file=driver.stdin, flush=True)
            answer = json.loads(driver.stdout.readline() or '{"error": "the driver has ended"}')
            if "error" in answer:
                raise ClientError(f"{words}: {answer['error']}")
            return answer["result"]

        yield call
        call("quit")
