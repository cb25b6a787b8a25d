"""Heavy servers and desktop clients. Only `make interop` installs and runs them.

The other targets still import these modules, so they must load with none of that installed.
"""

from pathlib import Path

import pytest


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.is_relative_to(Path(__file__).parent):
            item.add_marker(pytest.mark.interop)
