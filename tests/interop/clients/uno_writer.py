"""Drives LibreOffice: a line of JSON in for each call of `Writer`, and a line out.

This runs in Debian's own Python, for which alone `uno` is built.
"""

import json
import sys
import time
from contextlib import suppress

import uno
import unohelper

NoConnectException = uno.getClass("com.sun.star.connection.NoConnectException")
DisposedException = uno.getClass("com.sun.star.lang.DisposedException")


class Dialogs(unohelper.Base, uno.getClass("com.sun.star.task.XInteractionHandler")):
    """Fills in the login dialog. Any other is noted, and left unanswered, which cancels it."""

    def __init__(self, user, password):
        self._user = user
        self._password = password
        self.unexpected = []

    def handle(self, request):
        for choice in request.getContinuations():
            if hasattr(choice, "setPassword"):
                choice.setUserName(self._user)
                choice.setPassword(self._password)
                choice.select()
                return
        self.unexpected.append(request)


def connect(address):
    local = uno.getComponentContext()
    resolver = local.ServiceManager.createInstance("com.sun.star.bridge.UnoUrlResolver")
    deadline = time.monotonic() + 90
    while time.monotonic() < deadline:
        with suppress(NoConnectException):
            return resolver.resolve(f"uno:{address}StarOffice.ServiceManager")
        time.sleep(0.1)
    raise TimeoutError("LibreOffice did not start")


class Writer:
    def __init__(self, services, dialogs):
        self._services = services
        self._desktop = services.createInstance("com.sun.star.frame.Desktop")
        self._dialogs = dialogs
        self._document = None

    def _options(self, **values):
        return tuple(
            uno.createUnoStruct("com.sun.star.beans.PropertyValue", Name=name, Value=value)
            for name, value in (values | {"InteractionHandler": self._dialogs}).items()
        )

    def open(self, url):
        options = self._options(Hidden=True)
        self._document = self._desktop.loadComponentFromURL(url, "_blank", 0, options)
        return {"text": self._document.Text.String, "read_only": self._document.isReadonly()}

    def append(self, text):
        self._document.Text.End.String = text

    def save(self):
        self._document.store()

    def save_as(self, url):
        self._document.storeAsURL(url, self._options(FilterName="writer8"))

    def close(self):
        self._document.close(True)

    def names(self, url):
        """What the file dialog shows of a folder."""
        files = self._services.createInstance("com.sun.star.ucb.SimpleFileAccess")
        files.setInteractionHandler(self._dialogs)
        return [each.rstrip("/").rpartition("/")[2] for each in files.getFolderContents(url, True)]

    def quit(self):
        with suppress(DisposedException):
            self._desktop.terminate()


def main(address, user, password):
    dialogs = Dialogs(user, password)
    writer = Writer(connect(address), dialogs)
    for method, *arguments in map(json.loads, sys.stdin):
        try:
            answer = {"result": getattr(writer, method)(*arguments)}
        except Exception as error:
            answer = {"error": f"{error!r}, after {len(dialogs.unexpected)} unexpected dialogs"}
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
