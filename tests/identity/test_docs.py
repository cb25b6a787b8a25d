"""The manual's examples load, and it leaves out no setting."""

import re
from pathlib import Path

import pytest
import yaml

from gateway.config import auth
from gateway.identity.management.advice import advice
from gateway.identity.oidc.claims import identity_from
from gateway.policy.lint.names import NamesInUse
from gateway.refusals import Refusal

DOCS = Path(__file__).parents[2] / "docs"
_BELOW_AUTH = '# davgate.yaml: add below the line "auth:"\n'
# As pasted into a file that has its own `auth:`.
RECIPES = (DOCS / "guides/providers.md").read_text(encoding="utf-8").replace(_BELOW_AUTH, "auth:\n")
PAGE = RECIPES + "".join(
    (DOCS / n).read_text(encoding="utf-8") for n in ("reference/identity.md", "reference/ldap.md")
)


def test_the_examples_are_valid():
    examples = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
    assert examples
    for example in examples:
        auth.AuthSettings.model_validate(yaml.safe_load(example)["auth"])


def test_no_recipe_repeats_the_key_that_it_goes_below():
    assert "\nauth:" not in (DOCS / "guides/providers.md").read_text(encoding="utf-8")


def test_every_setting_is_named():
    sections = [value for name, value in vars(auth).items() if name.endswith("Settings")]
    names = {name for section in sections for name in section.model_fields}
    assert names - set(re.findall(r"\w+", PAGE)) == set()


@pytest.mark.parametrize(
    ("provider", "claims", "name", "groups_are_known"),
    [
        ("Keycloak", {"preferred_username": "ana"}, "ana", True),
        ("Microsoft Entra ID", {"oid": "7f3a", "tid": "TENANT-ID"}, "7f3a", True),
        ("Google", {"hd": "YOUR-DOMAIN"}, "1076", True),
        ("Dex", {"email": "ana@corp.example", "email_verified": True}, "ana@corp.example", False),
    ],
)
def test_a_recipe_draws_no_warning_and_needs_each_claim(provider, claims, name, groups_are_known):
    recipe = re.search(rf"## {provider}\n\n```yaml\n(.*?)```", RECIPES, re.DOTALL)[1]
    settings = auth.AuthSettings.model_validate(yaml.safe_load(recipe)["auth"])
    own = frozenset({"contractors"})
    assert list(advice(settings, NamesInUse(refused=own, defined=own))) == []
    user = identity_from({"sub": "1076"} | claims, settings.oidc, "oidc")
    assert (user.name, not user.doubt.unknown_groups) == (name, groups_are_known)
    for dropped in claims:
        with pytest.raises(Refusal):
            identity_from({"sub": "1076"} | claims | {dropped: None}, settings.oidc, "oidc")
