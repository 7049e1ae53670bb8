"""Model and study files, which are TOML and may have been through a word processor."""

import re
import tomllib
from contextlib import suppress
from typing import Any

from gradmatch.core.errors import InputError
from gradmatch.core.storage.files import PathLike, read_bytes
from gradmatch.core.typography import named, odd_sign, plain_signs
from gradmatch.data.files.decoding import encoding_of

_DOCUMENTS = {
    b"PK\x03\x04": "a Word document or a workbook",
    b"\xd0\xcf\x11\xe0": "a Word document or a workbook",
    b"{\\rtf": "a rich text (RTF) document",
    b"%PDF": "a PDF document",
}
_DOUBLE, _SINGLE = '"\u201c\u201d\u201e\u2033\u00ab\u00bb', "'\u2018\u2019\u201a\u2032"
_PIECE = re.compile(
    rf"""(?P<proper>\#.*|"{{3}}[\s\S]*?"{{3}}|'{{3}}[\s\S]*?'{{3}}|"(?:\\.|[^"\\\n])*"|'[^'\n]*')
    |[{_DOUBLE}]{{3}}(?P<long>[\s\S]*?)[{_DOUBLE}]{{3}}
    |[{_DOUBLE}](?P<double>.*?)[{_DOUBLE}]
    |[{_SINGLE}](?P<single>.*?)[{_SINGLE}]
    |[^\x00-\x7f]""",
    re.VERBOSE,
)
_SHOWN = 200  # characters of a faulty line


def read_toml(path: PathLike) -> dict[str, Any]:
    """The settings in a file of any encoding."""
    content = read_bytes(path)
    for kind in (kind for start, kind in _DOCUMENTS.items() if content.startswith(start)):
        raise InputError(
            f"{path} is {kind}, not plain text. Save its text as plain text, in a file that ends in .toml."
        )
    try:
        return parse_toml(content.decode(encoding_of(content)), str(path))
    except UnicodeError as error:
        raise InputError(f"{path} is not plain text. Save it as plain text in UTF-8.") from error


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """The settings in a text. If it is not valid as it stands, its quotes, spaces and signs are made plain."""
    with suppress(ValueError, RecursionError):
        return tomllib.loads(text)
    text = re.sub(r"\r*\n|[\r\v\f\x85\u2028\u2029]", "\n", text)
    plain = _PIECE.sub(_as_typed, text)
    try:
        return tomllib.loads(plain)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid TOML: {error}.{_where(text, plain, str(error))}") from error


def _as_typed(piece: re.Match[str]) -> str:
    """What is inside quotes is left as it is, since it may name a column."""
    for group, quote in (("proper", ""), ("long", '"""'), ("double", '"'), ("single", "'")):
        if piece[group] is not None:
            return quote + piece[group] + quote
    return plain_signs(piece[0])


def _where(text: str, plain: str, problem: str) -> str:
    """The line at fault as the user wrote it, and the likely remedy."""
    lines, place = plain.rstrip().split("\n"), re.search(r"at line (\d+), column (\d+)", problem)
    row = min(int(place[1]), len(lines)) - 1 if place else len(lines) - 1
    line, at = lines[row], int(place[2]) - 1 if place else len(lines[row])
    unquoted = re.sub(r"""#.*|"[^"]*"|'[^']*'""", "", line)
    if odd := odd_sign(unquoted):
        remedy = f"It holds {odd}. Type it again, or remove it."
    elif re.search("[\"']", unquoted):
        remedy = "A quotation mark has no partner. Add one."
    elif "\\" in line:
        remedy = "Write a path with / in place of each backslash."
    elif re.search(r"=\s*-?\d+,\d", unquoted):
        remedy = "Write decimals with a point."
    elif not line[at : at + 1].isascii():
        remedy = f"It holds {named(line[at])}. Put a name or a formula with such letters in quotes."
    elif "=" in line[:at] and problem.startswith(("Invalid value", "Expected newline")):
        remedy = 'A formula or a word needs quotes, as in N = "r * N".'
    else:
        remedy = "Correct it."
    shown = "".join(each if each.isprintable() else " " for each in text.split("\n")[row].strip()[:_SHOWN])
    return f" Line {row + 1} is:\n    {shown}\n{remedy}"
