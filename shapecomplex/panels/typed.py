"""A setting as it is typed into a field."""

import re


def by_structure(text: str) -> dict[str, str] | None:
    """``hippocampus=4; amygdala=3`` as a dict, and None for text of another form."""
    pairs = [part.partition("=") for part in re.split(r";|,(?=[^;,]*=)", text) if part.strip()]
    if not pairs or not all(sign for _, sign, _ in pairs):
        return None
    return {structure.strip(): value.strip() for structure, _, value in pairs}
