"""From a text file's bytes to its text, whatever encoding it was saved in."""

import codecs
import re
from collections.abc import Callable
from contextlib import suppress

from shapecomplex.errors import InputError, Note

MARKS = {  # UTF-32's mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
LATIN = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1254", "cp1257")  # the commonest first
OTHERS = ("cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950")


def decode_text(data: bytes, evidence: Callable[[str], int]) -> tuple[str, list[Note]]:
    """The text, and a note if its encoding had to be assumed.

    ``evidence`` scores a reading of the text. It decides between code pages, which no file marks.
    """
    if encoding := _marked_encoding(data):
        try:
            return _without_controls(data.decode(encoding)), []
        except UnicodeError:
            raise _not_text(data.decode(encoding, "replace").partition("\ufffd")[0]) from None
    with suppress(UnicodeError):
        return _without_controls(data.decode()), []
    _refuse_mixture(data)
    readings = _readings(data)
    encoding = max(readings, key=lambda name: evidence(readings[name]))
    example = re.findall(r"[\w-]*[^\x00-\x7f][\w-]*", readings[encoding])[0]
    sentence = (
        'The table is not in Unicode, and was read as {encoding}, which gives "{example}". '
        'If that is wrong, save it as "CSV UTF-8".'
    )
    note = Note("encoding-assumed", sentence, severity="info", encoding=encoding, example=example)
    return _without_controls(readings[encoding]), [note]


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 8:  # the upper halves of ASCII letters
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _refuse_mixture(data: bytes) -> None:
    """UTF-8 with a few invalid bytes: any code page would garble all its other accents."""
    text = data.decode(errors="replace")
    if 2 * text.count("\ufffd") <= sum(not character.isascii() for character in text):
        raise _not_text(text.partition("\ufffd")[0])


def _readings(data: bytes) -> dict[str, str]:
    """The text in each code page that fits, the likeliest first."""
    from charset_normalizer import from_bytes  # slow to import

    readings = {}
    for encoding in (*LATIN, *OTHERS):
        with suppress(UnicodeError):
            readings[encoding] = data.decode(encoding)
    # Statistics tell scripts apart, but not Latin code pages, with a few accents to go by.
    if re.search(rb"[\x80-\xff]{3}|[\x80-\xff].[\x80-\xff].[\x80-\xff]", data):
        likeliest = from_bytes(data, cp_isolation=list(readings)).best()
        if likeliest is not None and likeliest.encoding in OTHERS:
            return {likeliest.encoding: str(likeliest)} | readings
    latin = [name for name in LATIN if name in readings]
    latin.sort(key=lambda name: _oddity(readings[name]))
    return {name: readings[name] for name in latin} | readings


def _oddity(text: str) -> int:
    """Counts the symbols and capitals inside words, which a wrong code page produces."""
    after = re.findall(r"(?<=[a-z])[^\x00-\x7f]", text)
    before = re.findall(r"[^\x00-\x7f](?=[a-z])", text)
    odd = [c for c in after if not c.islower()] + [c for c in before if not c.isalpha()]
    return sum(character not in "²³°’\xa0" for character in odd)


def _without_controls(text: str) -> str:
    text = text.rstrip("\0\x1a")  # padding, and DOS's mark for the end of a file
    if control := re.search(r"[\x00-\x08]", text):
        raise _not_text(text[: control.start()])
    return text


def _not_text(readable: str) -> InputError:
    line = readable.count("\n") + 1
    return InputError(
        f"has bytes in line {line} that are not text, or are in another encoding than the rest. "
        'Type that line again, and save the table as "CSV UTF-8" or as xlsx.'
    )
