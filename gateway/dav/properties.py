"""What PROPFIND asks for and PROPPATCH changes (RFC 4918 9.1, 9.2). Bodies are already checked.

A property's name is `{namespace}local`, or `local` alone for one in no namespace. Its markup is its
whole element, which declares every namespace that it needs and so fits into any document.
"""

import re
from collections.abc import Iterable, Mapping
from html import escape
from http.client import responses
from typing import NamedTuple

from lxml import etree

from gateway.dav.bodies import check_xml
from gateway.refusals import Reason, Refusal

DAV = "{DAV:}"
RESOURCE_TYPE, ETAG = DAV + "resourcetype", DAV + "getetag"
LENGTH, MODIFIED = DAV + "getcontentlength", DAV + "getlastmodified"
LOCK_DISCOVERY, SUPPORTED_LOCK = DAV + "lockdiscovery", DAV + "supportedlock"
WIN32_MODIFIED = "{urn:schemas-microsoft-com:}Win32LastModifiedTime"
# Clients set a file's time by these. The second is ownCloud's, and takes seconds too.
TIME_SETTERS = (MODIFIED, DAV + "lastmodified")
PROTECTED = frozenset(
    {RESOURCE_TYPE, ETAG, LENGTH, LOCK_DISCOVERY, SUPPORTED_LOCK}
    | {DAV + "quota-used-bytes", DAV + "quota-available-bytes"}
)

# As it is, a parser reads each of these in an attribute as a space.
_WHITE_SPACE = str.maketrans({each: f"&#{ord(each)};" for each in "\t\n\r"})
_XML = "http://www.w3.org/XML/1998/namespace"
_LANGUAGE = f"{{{_XML}}}lang"
_COMPUTED = (
    *(DAV, "{http://apache.org/dav/props/}", "{http://subversion.tigris.org/xmlns/dav/}"),
    *("{http://owncloud.org/ns}", "{http://nextcloud.org/ns}", "{http://sabredav.org/ns}"),
)
_DEEPEST = 256  # for libxml2
_STATUS = re.compile(r"\s*\S+ +([1-5][0-9][0-9])\b").match


class Wanted(NamedTuple):
    """`names` are asked for one by one, with or without `everything`."""

    names: tuple[str, ...] = ()
    everything: bool = True
    only_names: bool = False

    def has(self, name: str) -> bool:
        return self.everything or name in self.names


class Instruction(NamedTuple):
    """Set a property to `markup`, or remove it if there is none."""

    name: str
    markup: str | None = None
    text: str = ""


class Propstat(NamedTuple):
    status: int
    markup: str


def read_tree(body: bytes) -> etree._Element | None:
    """`recover` lets a namespace be no valid URI, which XML allows and libxml2 does not."""
    parser = etree.XMLParser(
        resolve_entities=False, no_network=True, remove_comments=True, remove_pis=True, recover=True
    )
    try:
        return etree.fromstring(body, parser)
    except (etree.XMLSyntaxError, ValueError):
        return None


def root_of(body: bytes, name: str) -> etree._Element:
    root = read_tree(body)
    if root is None or root.tag != DAV + name:
        raise Refusal(Reason.BAD_BODY, f"The body must be a `{name}` element of DAV:.")
    return root


def parse_propfind(body: bytes | None) -> Wanted:
    """A body that names no kind of question is left to the backend, as some take it for allprop."""
    root = None if body is None else read_tree(body)
    if root is None or root.tag != DAV + "propfind":
        return Wanted()
    kinds = {child.tag for child in root} & {DAV + "prop", DAV + "allprop", DAV + "propname"}
    if DAV + "propname" in kinds and len(kinds) == 1:
        return Wanted(only_names=True)
    if DAV + "propname" in kinds:
        raise Refusal(Reason.BAD_BODY, "A PROPFIND asks for one of prop, allprop and propname.")
    lists = root.iterchildren(DAV + "prop", DAV + "include")
    names = dict.fromkeys(each.tag for listed in lists for each in listed)
    return Wanted(tuple(names), everything=kinds != {DAV + "prop"})


def write_propfind(names: Iterable[str]) -> bytes:
    """With a prefix, and double quotes in the declaration, as every server can read."""
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n<D:propfind xmlns:D="DAV:">'
        f"<D:prop>{''.join(empty_element(name, 'D:') for name in names)}</D:prop></D:propfind>"
    ).encode()


def parse_proppatch(body: bytes) -> list[Instruction]:
    """The last instruction for each property, which is what applying all in order comes to."""
    found: dict[str, Instruction] = {}
    for action in root_of(body, "propertyupdate").iterchildren(DAV + "set", DAV + "remove"):
        for each in action.iterfind(f"{DAV}prop/*"):
            markup = portable(each) if action.tag == DAV + "set" else None
            found[each.tag] = Instruction(each.tag, markup, (each.text or "").strip())
    if not found:
        raise Refusal(Reason.BAD_BODY, "A PROPPATCH must set or remove a property.")
    return list(found.values())


def write_proppatch(instructions: Iterable[Instruction]) -> bytes:
    actions = (
        f"<D:remove><D:prop>{empty_element(name, 'D:')}</D:prop></D:remove>"
        if markup is None
        else f"<D:set><D:prop>{markup}</D:prop></D:set>"
        for name, markup, _ in instructions
    )
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n'
        f'<D:propertyupdate xmlns:D="DAV:">{"".join(actions)}</D:propertyupdate>'
    ).encode()


def is_harmless(markup: str) -> bool:
    """Whether every server and client can read it in someone else's listing. Some cannot if a
    namespace is no URI, or if an element is in XML's own."""
    try:
        root = etree.fromstring(markup, etree.XMLParser(resolve_entities=False, no_network=True))
    except etree.XMLSyntaxError:
        return False
    return not any(each.tag.startswith(f"{{{_XML}}}") for each in root.iter())


def portable(element: etree._Element) -> str:
    """Its markup, with the language and the namespaces that it inherits (RFC 4918 4.3)."""
    languages = (each.get(_LANGUAGE) for each in (element, *element.iterancestors()))
    if (language := next((each for each in languages if each is not None), None)) is not None:
        element.set(_LANGUAGE, language)
    markup = etree.tostring(element, encoding="unicode", with_tail=False)
    unqualified = any(not each.tag.startswith("{") for each in element.iter())
    if None in element.nsmap or not unqualified:
        return markup
    return re.sub(r"^<[^\s/>]+", r'\g<0> xmlns=""', markup)


def empty_element(name: str, dav_prefix: str) -> str:
    """`dav_prefix` is bound to DAV: where the element goes, and ends in its colon if it has one."""
    namespace, _, local = name.removeprefix("{").rpartition("}")
    if namespace == "DAV:":
        return f"<{dav_prefix}{local}/>"
    if namespace == _XML:  # which no other prefix may be bound to
        return f"<xml:{local}/>"
    written = escape(namespace).translate(_WHITE_SPACE)
    return f'<N:{local} xmlns:N="{written}"/>' if namespace else f'<{local} xmlns=""/>'


def propstat(status: int, markup: str, prefix: str = "D:", condition: str = "") -> str:
    error = condition and f"<{prefix}error><{prefix}{condition}/></{prefix}error>"
    return (
        f"<{prefix}propstat><{prefix}prop>{markup}</{prefix}prop><{prefix}status>HTTP/1.1 "
        f"{status} {responses[status]}</{prefix}status>{error}</{prefix}propstat>"
    )


def status_of(node: etree._Element) -> int:
    """Of a `propstat`. 0 if it has none that can be read."""
    found = _STATUS(node.findtext(DAV + "status") or "")
    return int(found[1]) if found else 0


def read_propstats(body: bytes) -> dict[str, Propstat]:
    """What a backend's multistatus says of each property of its first resource."""
    root = read_tree(body)
    response = None if root is None else root.find(DAV + "response")
    if response is None or any(not isinstance(each.tag, str) for each in response.iter()):
        return {}
    return {
        each.tag: Propstat(status_of(group), portable(each))
        for group in response.iterchildren(DAV + "propstat")
        for each in group.iterfind(f"{DAV}prop/*")
    }


def with_values(propstats: Mapping[str, Propstat]) -> dict[str, str]:
    return {name: each.markup for name, each in propstats.items() if each.status == 200}


def text_of(markup: str) -> str:
    root = read_tree(markup.encode())
    return "" if root is None else (root.text or "").strip()


def same_value(one: str, other: str) -> bool:
    """Whether two markups differ only in their prefixes."""

    def meaning(markup: str) -> list[object]:
        root = read_tree(markup.encode())
        nodes = () if root is None else root.iter()
        return [(n.tag, sorted(n.items()), n.text or "", n.tail or "", len(n)) for n in nodes]

    return meaning(one) == meaning(other)


def is_markup_of(name: str, markup: str) -> bool:
    """For what comes from a file. It goes into listings as it is, so it must be one element."""
    try:
        check_xml(f"<a>{markup}</a>".encode(), _DEEPEST)
    except Refusal:
        return False
    root = read_tree(f"<a>{markup}</a>".encode())
    return root is not None and [each.tag for each in root] == [name]


def is_dead(name: str) -> bool:
    """Whether a client wrote it, as far as its name tells."""
    return not name.startswith(_COMPUTED)
