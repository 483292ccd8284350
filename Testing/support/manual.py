"""The manual's pages, and the examples in them."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(r"^```([^\n]*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def block(name, language):
    """A page's only block in that language."""
    (page,) = (page for page in PAGES if page.name == name)
    (text,) = (text for own, text in blocks(page) if own == language)
    return text


def console_lines():
    texts = (text for page in PAGES for own, text in blocks(page) if own == "console")
    return sorted({line for text in texts for line in text.splitlines()})


def command(start):
    """The words of the one console line that starts so."""
    (line,) = (line for line in console_lines() if line.startswith(start))
    return shlex.split(line)
