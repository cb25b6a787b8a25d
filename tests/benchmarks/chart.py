"""The chart in docs/reference/performance.md. It reads on a light page and on a dark one."""

from html import escape

from tests.benchmarks.report import Row

_LABELS, _BARS, _STEP = 290, 330, 30


def bars(title: str, rows: list[Row]) -> str:
    rows = sorted(rows, key=lambda row: -row.value)
    height = 44 + _STEP * len(rows)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 700 {height}" width="700"'
        ' role="img" font-family="system-ui, sans-serif" font-size="14" fill="#767f89">',
        f"<title>{escape(title)}</title>",
        f'<text y="18" font-weight="600">{escape(title)}</text>',
    ]
    for place, row in enumerate(rows):
        top, width = 36 + _STEP * place, round(_BARS * row.value / rows[0].value)
        colour = "#2f81f7" if row.work.startswith("davgate") else "#9aa4af"
        parts += (
            f'<text x="{_LABELS - 10}" y="{top + 15}" text-anchor="end">{escape(row.work)}</text>',
            f'<rect x="{_LABELS}" y="{top}" width="{width}" height="20" rx="2" fill="{colour}"/>',
            f'<text x="{_LABELS + width + 8}" y="{top + 15}">{round(row.value, -2):,.0f}</text>',
        )
    return "\n".join([*parts, "</svg>\n"])
