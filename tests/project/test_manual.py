"""The manual hangs together: links lead somewhere, and the index leads everywhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(encoding="utf-8"), flags=re.S | re.M)


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for target in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if not re.match(r"\w+:", target):
            path, _, anchor = target.partition("#")
            yield target, (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    broken = [
        target
        for target, path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_the_index_names_every_page():
    index = DOCS / "README.md"
    assert set(DOCS.rglob("*.md")) - {path for _, path, _ in links(index)} == {index}


def test_the_pages_that_code_and_service_files_name_exist():
    folders = [ROOT / name for name in ("gateway", "deploy", "nginx", "policies", "scripts")]
    files = [ROOT / "Makefile", *(file for folder in folders for file in folder.rglob("*"))]
    named = {
        name.decode()
        for file in files
        if file.is_file() and file.suffix != ".pyc"
        for name in re.findall(rb"docs/[\w/-]+\.md", file.read_bytes())
    }
    assert named
    assert {name for name in named if not (ROOT / name).exists()} == set()
