"""Listings written by hand. The backend's /inner is mounted at /pub, and the folder is d."""

from gateway.listings.prefixes import Prefixes

PREFIXES = Prefixes(("pub",), ("inner",))
FOLDER = ("pub", "d")
OK = "<D:status>HTTP/1.1 200 OK</D:status>"


def entry(href, properties="<D:getetag>1</D:getetag>"):
    return (
        f"<D:response><D:href>{href}</D:href>"
        f"<D:propstat><D:prop>{properties}</D:prop>{OK}</D:propstat></D:response>"
    )


def document(*entries, root="multistatus") -> bytes:
    text = f'<?xml version="1.0"?>\n<D:{root} xmlns:D="DAV:">{"".join(entries)}</D:{root}>\n'
    return text.encode(errors="surrogateescape")


def lock(root, owner="<D:href>/inner/me</D:href>"):
    return (
        f"<D:lockdiscovery><D:activelock><D:owner>{owner}</D:owner>"
        "<D:locktoken><D:href>urn:uuid:1</D:href></D:locktoken>"
        f"<D:lockroot><D:href>{root}</D:href></D:lockroot></D:activelock></D:lockdiscovery>"
    )


MULTISTATUS = document(
    entry("/inner/d/", "<D:resourcetype><D:collection/></D:resourcetype>"),
    entry("/inner/d/a.txt", "<D:displayname>a.txt</D:displayname>"),
    entry("/inner/d/secret.txt", "<D:displayname>secret.txt</D:displayname>"),
    entry("/inner/d/%C3%A9&amp;%FF", "<D:displayname>é&amp;\udcff\x01😀</D:displayname>"),
    "<!-- secret -->\n",
    entry("http://backend/inner/d/b.txt", lock("/inner/secret/")),
    entry("/inner/d/c.txt", '<x:note xmlns:x="urn:x" a=">"><![CDATA[<b>]]></x:note>'),
    f"<D:response><D:href>/inner/d/e</D:href><D:href>/inner/d/secret</D:href>{OK}</D:response>",
)

IIS = (
    "<html><head><title>host - /inner/d/</title></head><body><H1>host - /inner/d/</H1><hr>\r\n\r\n"
    '<pre><A HREF="/inner/">[To Parent Directory]</A><br><br>'
    ' 3/14/2024  9:05 AM        &lt;dir&gt; <A HREF="/inner/d/sub/">sub</A><br>'
    ' 1/31/2023 11:59 PM        73519 <A HREF="/inner/d/secret.txt">secret.txt</A><br>'
    ' 3/14/2024  9:06 AM           12 <A HREF="/inner/d/a%20b.txt">a b.txt</A><br>'
    "</pre><hr></body></html>"
)
UNKNOWN = (
    '<div class="theirs" data-names="secret.txt"><script>show("secret.txt")</script>'
    '<a href="secret.txt">one</a> <a href="sub/">beside secret.txt</a>'
    '<a href="/inner/d/a%20b.txt">three</a></div>'
)
