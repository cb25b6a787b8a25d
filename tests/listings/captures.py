"""What real servers answer for a folder."""

import os
from pathlib import Path

from tests.support.backends import DAV_KINDS, serve
from tests.support.client import Client, Reply
from tests.support.trees import write_tree

SHOWN = [
    "a b&c.txt",
    "100% #1?.txt",
    'it\'s <b>"x".txt',
    "co:lon+;=.txt",
    "日本語",
    "l" * 70,
    "sub/",
]
# Sorted first, in the middle and last, and with markup that would join or end rows.
HIDDEN = [
    *("0secret", "m secret é.txt", "secret/", "zz secret" + "g" * 70, "龍secret"),
    *('secret"><a href="x', "secret<!--", "secret-->", "secret<![CDATA[", "secret]]>"),
]
AWKWARD = ["bad\udcff", "control\x01", "line\nbreak", "non\uffff", "secret\udcfe\x02", "fine"]


def capture(kind: str, scratch: Path) -> dict[str, Reply]:
    """Answers for /inner/d by what it held (`shown`, `all`, `awkward`, `empty`) and how asked."""
    root = write_tree(scratch / kind, {"inner/d/": None})
    folder, answers = root / "inner/d", {}
    ways = {"GET": ("GET", {})}
    if kind in DAV_KINDS:
        ways["PROPFIND"] = ("PROPFIND", {"Depth": 1})
    if kind == "caddy-browse":
        ways["JSON"] = ("GET", {"Accept": "application/json"})
    steps = {"empty": [], "shown": SHOWN, "all": HIDDEN, "awkward": AWKWARD}
    with serve(kind, root) as url:
        for state, names in steps.items():
            write_tree(folder, {name: None if name.endswith("/") else "text" for name in names})
            os.utime(folder, (0, 0))
            for way, (method, headers) in ways.items():
                answers[f"{state} {way}"] = Client(url).request(method, "/inner/d/", headers)
    return answers
