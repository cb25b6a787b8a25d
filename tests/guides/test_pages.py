"""No guide and no command escapes the tests, and the reader notices a page that is wrong."""

import re
from pathlib import Path

import pytest

from tests.guides import pages
from tests.guides.reader import NOT_RUN

NOT_FOLLOWED = {
    "deployment": "needs systemd, Docker or Kubernetes; tests/deploy checks its files",
    "models": "has no steps; tests/policy/test_models.py runs its policies",
    "providers": "needs accounts at the providers; tests/identity loads its settings",
}
TESTS = "".join(file.read_text() for file in Path(__file__).parent.glob("*.py"))
FOLLOWED = set(re.findall(r'\.follow\("([\w-]+)"(?![^)]*until=)', TESTS))


def test_every_guide_is_followed_to_its_end():
    assert set(pages.PAGES) - set(NOT_FOLLOWED) == FOLLOWED
    assert set(NOT_FOLLOWED) <= set(pages.PAGES)


def test_every_excuse_is_still_needed():
    lines = [
        line
        for name in FOLLOWED
        for step in pages.read(name, "Steps" if name == "upgrading" else "")
        if isinstance(step, pages.Commands)
        for line in step.lines
    ]
    assert [each for each in NOT_RUN if not any(re.fullmatch(each, line) for line in lines)] == []


@pytest.mark.parametrize(
    ("page", "complaint"),
    [
        ("```sh\nfalse\n```", "false"),
        ("```sh\ndavgate no-such-command\n```", "No such command"),
        ("```sh\necho one\n```\n```text\ntwo\n```", "not the output"),
        ("```sh\necho one; echo two\n```\n```text\no…\n```", "not the output"),
        ("```console\n$ echo one\ntwo\n```", "not the output"),
        ("```sh\necho http://127.0.0.1:1/\n```", "no server for"),
        ("```sh\nsudo true\n```", "must be listed"),
        ("```bash\ntrue\n```", "which file"),
        ("```yaml\nversion: 1\n```", "which file"),
        ("```yaml\n# absent.yaml: add at the end\n```", "absent.yaml"),
        ("```text\nstray\n```", "output of no command"),
    ],
)
def test_a_wrong_page_fails(reader, page, complaint):
    with pytest.raises(AssertionError, match=complaint):
        list(map(reader.take, pages.parse(page)))


def test_no_two_guides_make_the_same_folder():
    text = "".join(page.read_text() for page in pages.PAGES.values())
    folders = re.findall(r"(?m)^mkdir (~/\S+)$", text)
    assert len(folders) == len(set(folders)) > 3
