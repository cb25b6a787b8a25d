"""Cuts a stream of XML into the root's start tag and the root's children, one by one.

Only the ends of elements are found here; whether a piece is well-formed is for the parser to
say. Holding one child at a time keeps memory flat, and lets each be repaired and measured
whole, wherever the chunks happened to end. Text, comments and processing instructions between
the children are never handed on.
"""

import re

from gateway.listings.errors import unfilterable

_TAG = re.compile(r"""</?([^\s<>/!?"']++)(?:[^<>"']++|"[^<"]*+"|'[^<']*+')*+>""")
_BRACKETS = (("<!--", "-->"), ("<![CDATA[", "]]>"), ("<?", "?>"))


class Framer:
    """`text[position:]` is unread. While `between` is true, a caller may skip whole children."""

    def __init__(self, limit: int) -> None:
        self.text = ""
        self.position = 0
        self._limit = limit
        self._root: str | None = None
        self._closed = False
        # Of a child whose end has not arrived: its name, how many elements of that name are
        # open, and how much of it has been searched.
        self._child = ""
        self._depth = 0
        self._searched = 0

    @property
    def between(self) -> bool:
        return self._root is not None and not self._closed and not self._depth

    def add(self, text: str) -> None:
        self.text = self.text[self.position :] + text
        self.position = 0

    def root(self) -> str | None:
        """The root as an empty element, once its start tag has arrived. Precedes `child`."""
        tag = self._next_tag()
        if tag is None:
            return None
        self._take(tag.end())
        self._root, self._closed = tag[1], tag[0].endswith("/>")
        return tag[0] if self._closed else tag[0][:-1] + "/>"

    def child(self) -> str | None:
        """The next child of the root, or None until more of it has arrived."""
        while not self._depth:
            tag = self._next_tag()
            if tag is None:
                return None
            if self._closed:
                raise unfilterable("there is more after the end of the XML document")
            if tag[0].startswith("</"):
                if self._take(tag.end())[2:-1].rstrip() != self._root:
                    raise unfilterable("the XML has an end tag that matches nothing")
                self._closed = True
            elif tag[0].endswith("/>"):
                return self._take(tag.end())
            else:
                self._child, self._depth, self._searched = tag[1], 1, len(tag[0])
        return self._rest_of_child()

    def finish(self) -> None:
        if not self._closed or self.position < len(self.text):
            raise unfilterable("the XML document is cut short or malformed")

    def _next_tag(self) -> re.Match[str] | None:
        """Move to the next tag, past anything else."""
        while True:
            start = self.text.find("<", self.position)
            start = len(self.text) if start < 0 else start
            if not self.between and self.text[self.position : start].strip():
                raise unfilterable("there is text outside the XML document")
            self.position = start
            if tag := _TAG.match(self.text, start):
                return tag
            end = self._end_of_markup(start)
            if end is None:
                self._measure(len(self.text))
                return None
            self._take(end)

    def _rest_of_child(self) -> str | None:
        # A raw < is always markup, so only tags of the same name need counting.
        marks = re.compile(rf"<(?:[!?]|/?{re.escape(self._child)}[\s/>])")
        cursor = self.position + self._searched
        while mark := marks.search(self.text, cursor):
            end = self._end_of_markup(mark.start())
            if end is None:
                cursor = mark.start()
                break
            self._count(self.text[mark.start() : end])
            if not self._depth:
                return self._take(end)
            cursor = end
        else:
            cursor = max(cursor, len(self.text) - len(f"</{self._child}"))
        self._searched = cursor - self.position
        self._measure(len(self.text))
        return None

    def _count(self, markup: str) -> None:
        if markup[1] in "!?":
            # On a server that does not escape names, files called `<![CDATA[` and `]]>` would
            # turn all the entries between them into the text of one visible entry.
            if f"</{self._child}>" in markup:
                raise unfilterable("an XML comment or CDATA section runs across entries")
        elif markup[1] == "/":
            self._depth -= 1
        elif not markup.endswith("/>"):
            self._depth += 1

    def _end_of_markup(self, start: int) -> int | None:
        """None if it is incomplete, or malformed: then the limit or `finish` will refuse it."""
        if tag := _TAG.match(self.text, start):
            return tag.end()
        if self.text.startswith("<!DOCTYPE", start):
            raise unfilterable("the XML has a DOCTYPE")
        for opening, closing in _BRACKETS:
            if self.text.startswith(opening, start):
                end = self.text.find(closing, start + len(opening))
                return None if end < 0 else end + len(closing)
        return None

    def _take(self, end: int) -> str:
        self._measure(end)
        start, self.position = self.position, end
        return self.text[start:end]

    def _measure(self, end: int) -> None:
        if end - self.position > self._limit:
            limit = f"limits.listing_entry ({self._limit:,} characters)"
            raise unfilterable(f"an XML entry is malformed or longer than {limit}")
