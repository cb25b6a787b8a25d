"""The manual's examples load, and it leaves out no setting."""

import re
from pathlib import Path

import yaml

from gateway.config import auth

PAGE = (Path(__file__).parents[2] / "docs/identity.md").read_text(encoding="utf-8")


def test_the_examples_are_valid():
    examples = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
    assert examples
    for example in examples:
        auth.AuthSettings.model_validate(yaml.safe_load(example)["auth"])


def test_every_setting_is_named():
    sections = [value for name, value in vars(auth).items() if name.endswith("Settings")]
    names = {name for section in sections for name in section.model_fields}
    assert names - set(re.findall(r"\w+", PAGE)) == set()
