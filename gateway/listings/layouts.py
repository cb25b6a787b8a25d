"""The HTML indexes that we know: how to find their rows, and the page to put around them.

A page is never edited, which would let through whatever we had not thought of. It is written
anew from `page`, and takes from the backend's only what a pattern here captures by name.
"""

import re
from dataclasses import dataclass

from gateway.listings.page import ICONS, NO_FAVICON


@dataclass(frozen=True, slots=True)
class Layout:
    name: str
    # The list is `opening`, any number of `row`, then `closing`, with nothing in between.
    # No gap in a row admits a tag, so one row cannot swallow another.
    opening: str
    row: str
    closing: str
    # Templates. `entry` rewrites a row from its groups; without it the row is kept as it came.
    page: str
    parent: str
    entry: str = ""
    # For servers that can embed files: all that precedes the list, and all that follows it.
    around: tuple[str, str] | None = None
    heading: str = ""  # stands in for an embedded header


# SHA-256 of the servers' own sorting and filtering scripts, without white space. Any other
# script is left out: a customised one could hold names.
STOCK_SCRIPTS = frozenset(
    {
        "0fe8ab876459a4439f3cee79a5b093002ee293b4ea963ab1287639c51e1fa635",  # Caddy 2.6
        "d9db02e5948c323757d2f5550b9e0ebc42f2921d71d783b87396514be925fded",  # lighttpd 1.4.69
        "459becea12c7de582f6295b33f87d7ca58e3663c34019bce1c16cc7a2d3d59b9",  # rclone 1.60
    }
)


def _tags(names: str) -> str:
    """A pattern for tags with these names, which link to nothing but this page."""
    return rf"""</?(?:{names})\b(?![^<>]*(?:href|src)=(?!"[?#]))[^<>]*>"""


def _head(title: str, style: str = "") -> str:
    return (
        '<!DOCTYPE html>\n<html>\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n{NO_FAVICON}\n{style}</head>\n"
    )


def _css(rules: str) -> str:
    return "<style>" + re.sub(r"[{}]", r"\g<0>\g<0>", rules) + "</style>\n"


def _browse_page(onload: str, counts: str = "", footer: str = "") -> str:
    return (
        _head("{path}", "{style}\n")
        + f"<body onload='{onload}'>\n"
        + "{symbols}\n<header><h1>{breadcrumbs}</h1></header>\n<main>\n"
        + f'<div class="meta"><div id="summary">{counts}<span class="meta-item">'
        + '<input type="text" placeholder="filter" id="filter" onkeyup="filter()"></span></div>'
        + '</div>\n<div class="listing"><table aria-describedby="summary">{columns}\n'
        + "<tbody>{parent}{rows}</tbody></table></div>\n</main>\n"
        + footer
        + "{script}\n"
        + _END
    )


STYLE = r"<style[^<>]*>[^<]*</style>"
SYMBOLS = rf"<svg[^<>]*>\s*<defs>(?:\s++|<!--[\w ]*-->|{_tags('g|path')})*+</defs>\s*</svg>"

_ANY = r"[^<>]*+"  # attributes
_TEXT = r"[^<]*+"
_HREF = r'(?P<href>[^"<>]++)'
_SORT = r'<a href="\?[^"<>]*+">[A-Za-z ]++</a>'
_THEAD = (
    rf"(?P<columns><thead>(?:\s++|{_tags('tr|th|a|svg|use')}|&\w+;"
    r"|Name|File|Size|Date|Type|Last|[Mm]odified)*+</thead>)\s*<tbody>\s*"
)
_END = "</body>\n</html>\n"

_NGINX = Layout(
    "nginx",
    opening=r'</h1><hr><pre><a href="\.\./">\.\./</a>\r?\n',
    row=rf'<a href="{_HREF}">{_TEXT}</a>[ \w:-]*+\r?\n',
    closing=r"</pre><hr>",
    page=_head("Index of {path}")
    + "<body>\n<h1>Index of {path}</h1><hr><pre>{parent}{rows}</pre><hr>"
    + _END,
    parent='<a href="../">../</a>\r\n',
)

_FANCY_CELLS = rf'</a></td><td class="size">{_TEXT}</td><td class="date">{_TEXT}</td></tr>\s*'
_FANCY_LINK = r'<tr><td (?:colspan="2" )?class="link"><a href="'
_FANCYINDEX = Layout(
    "nginx-fancyindex",
    opening=rf'<table id="list">{_THEAD}(?:{_FANCY_LINK}\.\./{_ANY}>{_TEXT}{_FANCY_CELLS})?',
    row=rf'{_FANCY_LINK}{_HREF}"(?: title="[^"<>]*+")?>{_TEXT}{_FANCY_CELLS}',
    closing=r"</tbody></table>",
    page=_head("Index of {path}", "{style}\n")
    + '<body><h1>Index of {path}</h1>\n<table id="list">{columns}\n'
    + "<tbody>{parent}{rows}</tbody></table>"
    + _END,
    parent='<tr><td class="link"><a href="../">Parent directory/</a></td>'
    '<td class="size">-</td><td class="date">-</td></tr>\n',
    # A custom header replaces the whole head, so there is no look of the server's to keep.
    around=(
        rf"<!DOCTYPE html><html><head>(?:<meta{_ANY}>)*{STYLE}\s*(?:<link{_ANY}>\s*)?"
        rf"<title>{_TEXT}</title>\s*</head><body><h1>{_TEXT}</h1>\s*",
        ".*",
    ),
)

# Apache's icons lie outside the mount, so ours are drawn in their place. Descriptions are
# left out: with ScanHTMLTitles they are taken from the files' content.
_APACHE_TOP = _head("Index of {path}", _css(ICONS)) + "<body>\n{header}"
_APACHE_END = "\n{readme}" + _END
_APACHE_HEADING = "<h1>Index of {path}</h1>\n"
_APACHE_AROUND = (
    rf"<!DOCTYPE{_ANY}>\s*<html{_ANY}>\s*<head>(?:\s++|<meta{_ANY}>|<link{_ANY}>"
    rf"|<title>Index of {_TEXT}</title>)*+</head>\s*<body>\n"
    rf"(?:<h1{_ANY}>Index of {_TEXT}</h1>\s*|(?P<header>.*))",
    r"(?P<readme>.*?)(?:<address>[^\n]{0,500}</address>\n)?</body></html>\s*",
)
_IMAGE = rf"<img {_ANY}>"
_APACHE_PARENT = r'<a href="/[^"<>]*+"> ?Parent Directory</a>'
_APACHE_PRE = Layout(
    "apache-pre",
    opening=rf"<pre>{_IMAGE} (?P<columns>(?:{_SORT} *+)++)<hr(?: /)?>"
    rf"(?:{_IMAGE} {_APACHE_PARENT}[ -]*+\n)?",
    row=rf'{_IMAGE} <a href="{_HREF}">(?P<label>{_TEXT})</a>'
    r"(?P<cells> ++[\w-]++ \d\d:\d\d ++[\d.KMGTPE-]++)[^<\n]*+\n",
    closing=r"<hr(?: /)?></pre>",
    page=_APACHE_TOP
    + '<pre><i class="blank"></i> {columns}<hr>{parent}{rows}<hr></pre>'
    + _APACHE_END,
    parent='<i class="up"></i> <a href="../">Parent Directory</a>\n',
    entry='<i class="{icon}"></i> <a href="{href}">{label}</a>{cells}\n',
    around=_APACHE_AROUND,
    heading=_APACHE_HEADING,
)
_TR, _TH, _TD = f"<tr{_ANY}>", f"<th{_ANY}>", f"<td{_ANY}>"
_RULE = rf"\s*{_TR}{_TH}<hr(?: /)?></th></tr>\s*"
_APACHE_TABLE = Layout(
    "apache-table",
    opening=rf"<table{_ANY}>\s*{_TR}{_TH}{_IMAGE}</th>(?P<columns>(?:{_TH}{_SORT}</th>)++)</tr>"
    rf"{_RULE}(?:{_TR}{_TD}{_IMAGE}</td>{_TD}{_APACHE_PARENT} *</td>"
    rf"(?:{_TD}{_TEXT}</td>)*</tr>\s*)?",
    row=rf'{_TR}{_TD}{_IMAGE}</td>{_TD}<a href="{_HREF}">(?P<label>{_TEXT})</a> *+</td>'
    rf"{_TD}(?P<date>[\w :-]*+)</td>{_TD}(?P<size>[\w .-]*+)</td>(?:{_TD}{_TEXT}</td>)?</tr>\s*",
    closing=rf"{_RULE}</table>",
    page=_APACHE_TOP
    + '<table>\n<tr><th></th>{columns}</tr>\n<tr><th colspan="5"><hr></th></tr>\n'
    + '{parent}{rows}<tr><th colspan="5"><hr></th></tr>\n</table>'
    + _APACHE_END,
    parent='<tr><td><i class="up"></i></td><td><a href="../">Parent Directory</a></td>'
    '<td>&nbsp;</td><td align="right">  - </td><td>&nbsp;</td></tr>\n',
    entry='<tr><td><i class="{icon}"></i></td><td><a href="{href}">{label}</a></td>'
    '<td align="right">{date}</td><td align="right">{size}</td><td>&nbsp;</td></tr>\n',
    around=_APACHE_AROUND,
    heading=_APACHE_HEADING,
)
_APACHE_LIST = Layout(
    "apache-list",
    opening=rf"<ul>(?:<li>{_APACHE_PARENT}</li>\n|(?=<li>)|(?<=<h1>Index of /</h1>\n<ul>))",
    row=rf'<li><a href="{_HREF}"> {_TEXT}</a></li>\n',
    closing=r"</ul>",
    page=_APACHE_TOP + "<ul>{parent}{rows}</ul>" + _APACHE_END,
    parent='<li><a href="../"> Parent Directory</a></li>\n',
    around=_APACHE_AROUND,
    heading=_APACHE_HEADING,
)

_LIGHTTPD_LINK = r'<tr(?: class="d")?><td class="n"><a href="'
_LIGHTTPD_CELLS = (
    rf'">{_TEXT}</a>/?</td>(?:<td class="[mst]"(?: data-value="-?\d+")?>{_TEXT}</td>){{3}}</tr>\s*'
)
_LIGHTTPD = Layout(
    "lighttpd",
    opening=rf'<div class="list">\s*<table{_ANY}>\s*{_THEAD}'
    rf"(?:{_LIGHTTPD_LINK}\.\./{_LIGHTTPD_CELLS})?",
    row=_LIGHTTPD_LINK + _HREF + _LIGHTTPD_CELLS,
    closing=r"</tbody>\s*</table>\s*</div>",
    page=_head("Index of {path}", "{style}\n")
    + '<body>\n{header}<h2>Index of {path}</h2>\n<div class="list">\n'
    + '<table summary="Directory Listing" cellpadding="0" cellspacing="0">\n{columns}\n'
    + "<tbody>\n{parent}{rows}</tbody>\n</table>\n</div>\n{readme}{script}\n"
    + _END,
    parent='<tr class="d"><td class="n"><a href="../">..</a>/</td><td class="m">&nbsp;</td>'
    '<td class="s">- &nbsp;</td><td class="t">Directory</td></tr>\n',
    around=(
        rf"<!DOCTYPE{_ANY}>\s*<html{_ANY}>\s*<head>(?:\s++|<meta{_ANY}>|<link{_ANY}>|{STYLE}"
        rf"|<title>{_TEXT}</title>)*+</head>\s*<body>\n(?P<header>.*)<h2>Index of {_TEXT}</h2>\s*",
        r'(?P<readme>.*)<div class="foot">.*',
    ),
)

# rclone's page descends from Caddy's.
_BROWSE_ICON = rf'<svg{_ANY}>\s*<use xlink:href="#[\w-]++"></use>\s*</svg>\s*'
_BROWSE_CELLS = rf"(?:\s++|</?(?:td|time|size)\b{_ANY}>|[^<]++)*+</tr>\s*"
_BROWSE_OPENING = (
    rf'<table aria-describedby="summary">\s*{_THEAD}'
    rf'(?:<tr>\s*<td></td>\s*<td>\s*<a href="\.\.">\s*<span class="goup">{_TEXT}</span>\s*</a>'
    rf"{_BROWSE_CELLS})?"
)
_BROWSE_ROW = r'<tr class="file">\s*<td>\s*</td>\s*<td>\s*'
_BROWSE_PARENT = (
    '<tr><td></td><td><a href="../"><span class="goup">Go up</span></a></td>'
    '<td>&mdash;</td><td class="hideable">&mdash;</td><td class="hideable"></td></tr>\n'
)
_CADDY = Layout(
    "caddy",
    opening=_BROWSE_OPENING,
    row=rf'{_BROWSE_ROW}<a href="{_HREF}">\s*{_BROWSE_ICON}<span class="name">{_TEXT}</span>\s*</a>'
    + _BROWSE_CELLS,
    closing=r"</tbody>\s*</table>\s*</div>\s*</main>\s*<footer>",
    page=_browse_page(
        "initFilter()",
        '<span class="meta-item">{folders}</span> <span class="meta-item">{files}</span> ',
        "<footer>Served with Caddy</footer>\n",
    ),
    parent=_BROWSE_PARENT,
)
_RCLONE = Layout(
    "rclone",
    opening=_BROWSE_OPENING,
    row=rf'{_BROWSE_ROW}{_BROWSE_ICON}<span class="name"><a href="{_HREF}">{_TEXT}</a></span>'
    + _BROWSE_CELLS,
    closing=r"</tbody>\s*</table>\s*</div>\s*</main>\s*(?=<script>)",
    page=_browse_page('filter();toggle("order");changeSize()'),
    parent=_BROWSE_PARENT,
)

# WsgiDAV's style sheet, logo and script lie outside the mount. The links that open a document
# in an office suite need that script, and go with it.
_WSGIDAV_CELLS = rf"\s*</td>(?P<cells>(?:\s*<td>{_TEXT}</td>){{3}})\s*</tr>\s*"
_WSGIDAV = Layout(
    "wsgidav",
    opening=rf'<table class="dir-listing"{_ANY}>\s*<colgroup>(?:\s++|<col\b{_ANY}>)*+</colgroup>\s*'
    rf'{_THEAD}(?:<tr class="directory">\s*<td>\s*<a href="\.\.">\.\.</a>{_WSGIDAV_CELLS})?',
    row=rf'{_TR}\s*<td>\s*<a class="[\w ]*+" href="{_HREF}"{_ANY}>\s*(?P<label>{_TEXT})</a>'
    rf"(?:\s*<a class='edit2'{_ANY}>Edit</a>)?{_WSGIDAV_CELLS}",
    closing=r"</tbody>\s*</table>",
    page=_head(
        "WsgiDAV - Index of {path}",
        _css(
            "body{font-family:Arial,sans-serif}table{border-collapse:collapse}"
            "th,td{font-family:monospace;padding:2px 20px 2px 2px}tbody tr:hover{background:#eee}"
            "tr>:nth-child(3){text-align:right}a{color:#000;text-decoration:none}"
            "tr:hover a{text-decoration:underline}.folder a{font-weight:bold}"
        ),
    )
    + '<body>\n<h1>Index of {path}</h1>\n<hr>\n<table class="dir-listing">{columns}\n'
    + "<tbody>\n{parent}{rows}</tbody>\n</table>\n<hr>\n"
    + _END,
    parent='<tr class="folder"><td><a href="../">..</a></td><td>Directory</td><td>-</td><td></td>'
    "</tr>\n",
    entry='<tr class="{icon}"><td><a href="{href}">{label}</a></td>{cells}</tr>\n',
)

_PYTHON = Layout(
    "python",
    opening=r"</h1>\n<hr>\n<ul>\n",
    row=rf'<li><a href="{_HREF}">{_TEXT}</a></li>\n',
    closing=r"</ul>\n<hr>",
    page=_head("Directory listing for {path}")
    + "<body>\n<h1>Directory listing for {path}</h1>\n<hr>\n<ul>\n{rows}</ul>\n<hr>\n"
    + _END,
    parent="",
)

# IIS puts its host name in the title, and writes absolute links.
_IIS = Layout(
    "iis",
    opening=r'</H1><hr>\s*<pre>(?:<A HREF="[^"<>]*+">\[To Parent Directory]</A><br><br>)?',
    row=rf'(?P<cells>{_TEXT})<A HREF="{_HREF}">(?P<label>{_TEXT})</A><br>',
    closing=r"\s*</pre><hr>",
    page=_head("{path}") + "<body><H1>{path}</H1><hr>\n\n<pre>{parent}{rows}</pre><hr>" + _END,
    parent='<A HREF="{up}">[To Parent Directory]</A><br><br>',
    entry='{cells}<A HREF="{href}">{label}</A><br>',
)

LAYOUTS = (
    _NGINX,
    _APACHE_TABLE,
    _APACHE_PRE,
    _APACHE_LIST,
    _FANCYINDEX,
    _LIGHTTPD,
    _CADDY,
    _RCLONE,
    _WSGIDAV,
    _PYTHON,
    _IIS,
)
