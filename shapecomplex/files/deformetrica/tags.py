"""Reads XML so that every tag is accounted for: used, named as without effect, or refused."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from shapecomplex.errors import InputError, Problems, suggestion
from shapecomplex.files.references import file_bytes, is_file, parse_reference
from shapecomplex.files.remarks import about
from shapecomplex.files.tables.cells import as_name, cleaned
from shapecomplex.files.tables.decoding import decode_text
from shapecomplex.models.settings import Convert, one_of


class Section:
    """An element whose children are settings. What is wrong with them goes to ``problems``."""

    def __init__(
        self, element: ElementTree.Element, path: Path, place: str, problems: Problems
    ) -> None:
        self.element, self.path, self.place, self._problems = element, path, place, problems
        self.tags = [_tag(child) for child in element]
        self._known: list[str] = []

    def each(self, tag: str, attribute: str = "") -> list[tuple[str, "Section"]]:
        """The children of that tag, each with the ``attribute`` that it must have."""
        self._known.append(tag)
        found = []
        for child in (child for child in self.element if _tag(child) == tag):
            attributes = {key.lower(): as_name(cleaned(own)) for key, own in child.attrib.items()}
            name = attributes.get(attribute, "")
            if attribute and not name:
                self.refuse(f'a <{tag}> has no {attribute}. Write <{tag} {attribute}="NAME">.')
            else:
                place = f'{self.place}, {tag} "{name}"' if name else f"{self.place}, <{tag}>"
                found.append((name, Section(child, self.path, place, self._problems)))
        return found

    def part(self, tag: str) -> "Section":
        """All children of that tag as one, which is empty if there is none."""
        joined = ElementTree.Element(tag)
        joined.extend([child for _, own in self.each(tag) for child in own.element])
        return Section(joined, self.path, f"{self.place}, <{tag}>", self._problems)

    @property
    def text(self) -> str:
        return cleaned(self.element.text or "")

    def value(self, tag: str, convert: Convert, default: Any = None) -> Any:
        texts = list(dict.fromkeys(own.text for _, own in self.each(tag)))
        with self._problems.collect(f"{self.place}, <{tag}>"):
            if len(texts) > 1:
                raise InputError(f"it is given as {' and as '.join(texts)}. Keep one.")
            if texts == [""]:
                raise InputError("it is empty. Give it a value.")
            return convert(texts[0]) if texts else default
        return default

    def needed(self, tag: str, convert: Convert, example: str) -> Any:
        if tag not in self.tags:
            self.refuse(f"<{tag}> is missing. Add one, such as <{tag}>{example}</{tag}>.")
        return self.value(tag, convert)

    def switch(self, tag: str, default: bool) -> bool:
        return bool(self.value(tag, one_of("on", "off"), "on" if default else "off") == "on")

    def locate(self, text: str) -> Path:
        """Names are relative to the XML file. As in Deformetrica, ".." undoes a link's name."""
        if is_file(plain := Path(os.path.normpath(self.path.parent / text))):
            return plain
        reference = parse_reference(text, self.path.parent)
        return reference.path if reference.selector is None else self.path.parent / text

    def passed_over(self, tags: Iterable[str]) -> list[str]:
        """Those of the tags that are there, and were not asked for so far."""
        return [tag for tag in tags if tag not in self._known and self.each(tag)]

    def refuse(self, problem: str) -> None:
        self._problems.add(f"{self.place}: {problem}")

    def close(self) -> None:
        """Deformetrica would only warn, and run a misspelt setting at its default."""
        for tag in dict.fromkeys(tag for tag in self.tags if tag not in self._known):
            hint = suggestion(tag, self._known)
            hint = f"{hint} Or remove it." if hint.endswith("?") else "Remove it, or move it."
            self.refuse(f"Deformetrica 4 has no tag <{tag}> here. {hint}")


def read_xml(path: Path, problems: Problems) -> Section:
    with about(path):
        return Section(_parsed(file_bytes(path)), path, path.name, problems)


def _parsed(data: bytes) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(data)
    except (ElementTree.ParseError, ValueError, LookupError):
        pass  # editors put lines above the declaration, and save in other encodings than it says
    try:
        text = decode_text(data, lambda _: 0)[0]
    except InputError:
        raise InputError("is not text in one encoding. Save it again as UTF-8.") from None
    try:
        return ElementTree.fromstring(re.sub(r"<\?xml\s[^>]*>", "", text, count=1, flags=re.I))
    except ElementTree.ParseError as error:
        raise InputError(
            f"is not well-formed XML ({error}). Correct it there. In a name, write & as &amp;."
        ) from None


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2].lower()
