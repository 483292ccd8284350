"""What the tests share: plain NumPy references, and small shapes."""

import os

import pytest


def lacking(reason):
    """A system package may be absent anywhere but in CI."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def slow(*values, **options):
    """A case of a test that only --full-size runs."""
    return pytest.param(*values, marks=pytest.mark.full_size, **options)
