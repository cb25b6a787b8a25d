"""Bytes in, filtered bytes out: everything a backend says about the contents of a folder.

Every filter works in two phases, so that the caller can fetch facts between them: it first
reports the names it found, then writes the answer given a verdict for each.

Invariants:
- An entry is known by its link, never by its label, and is kept or removed whole.
- What was not understood is not passed on. It is left out, or the answer is refused with
  `Reason.UNFILTERABLE`, whose message never quotes the backend.
- Paths going in and out are public ones, and links are written by the caller's `UrlMap`. The
  backend's prefix and address stay behind.
"""
