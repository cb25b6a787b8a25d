"""The manual's tables name every setting, dialect and fact, and none that is gone."""

import re
from pathlib import Path

import pytest

from gateway.config.mounts import MountSettings
from gateway.config.settings import Limits, Settings
from gateway.dav.dialects import DIALECTS
from gateway.dav.traits import Trait

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize(
    ("page", "heading", "names"),
    [
        ("reference/configuration.md", "Top level", Settings.model_fields),
        ("reference/configuration.md", "Mounts", MountSettings.model_fields),
        ("reference/configuration.md", "Limits", Limits.model_fields),
        ("reference/backends.md", "Dialects", DIALECTS),
        ("concepts/profiles.md", "Facts", Trait),
    ],
    ids=["settings", "mounts", "limits", "dialects", "facts"],
)
def test_a_table_is_complete(page, heading, names):
    section = (DOCS / page).read_text().partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    rows = section.partition("\n|---")[2]
    assert set(re.findall(r"^\| `(\w+)` \|", rows, re.MULTILINE)) == set(names)
