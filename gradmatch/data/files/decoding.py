"""The bytes of a file as text, whatever its encoding."""

import codecs
import re

from gradmatch.core.errors import InputError
from gradmatch.data.text.names import COUNT_WORDS, TIME_WORDS, words

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_BYTES = 2**20
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950", "cp1252"]
# The code pages of Latin alphabets give the same bytes to different letters. Each language below has its page, its
# letters, and the places where its spelling does not put them. Of those that fit equally, the first is taken.
_LANGUAGES = (
    ("cp1252", "äöüßé", "^ß"),  # German
    ("cp1252", "àâçéèêëîïôùûœü", r"è(?![^aeiouy]{1,2}e|s$)|ê$|[^o]ù|à\w|ï$|œ(?![uidt])"),  # French
    ("cp1252", "áéíóúñü", "ñ(?![aeiouáéíóú])"),  # Spanish
    ("cp1252", "áàâãçéêíóôõú", "ã(?![oes]|$)|õ(?!e)|ê$"),  # Portuguese
    ("cp1252", "àèéìòù", r"[àèéìòù]\w"),  # Italian
    ("cp1252", "åäöæøé", r"[øæ][aeiouí]|[aeiou]æ|æ$"),  # Nordic
    ("cp1254", "çğıöşüâîû\N{COMBINING DOT ABOVE}", "^ğ"),  # Turkish
    ("cp1250", "áäčďéěíĺľňóôŕřšťúůýž", "^ý"),  # Czech and Slovak
    ("cp1250", "ąćęłńóśźż", "^[ąęń]"),  # Polish
    ("cp1250", "áéíóöőúüű", "^$"),  # Hungarian
    ("cp1250", "čćđšž", "^$"),  # Croatian and Slovene
    ("cp1250", "ăâîşţ", "^$"),  # Romanian
    ("cp1252", "áðéíóúýþæö", "^ð"),  # Icelandic
)
# The bytes of a word. Signs that these pages share, such as those of degrees and of cubic metres, are left out.
_WORD = re.compile(
    rb"(?:(?<![mM])\xb3|[A-Za-z\x8a\x8c-\x8f\x9a\x9c-\x9f\xa3\xaa\xaf\xb9\xba\xbe-\xd6\xd8-\xf6\xf8-\xff])+"
)
# A lone letter, or one with a raised mark as in the abbreviation of "numero".
_SIGN = re.compile(rb"[A-Za-z]?[\xaa\xb3\xb9\xba]|.")


def decode(content: bytes, name: str, encoding: str | None) -> tuple[str, str]:
    """The text with plain line endings, and its encoding."""
    used = encoding or encoding_of(content)
    try:
        text = content.decode(used)
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{name} cannot be read as {used} text. Name its encoding with --encoding.") from error
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise InputError(f"{name} is neither text nor a workbook. Save it as CSV or as an Excel file.")
    text = re.sub(r"\r*\n|[\r\u2028\u2029\x85]", "\n", re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", text))
    return text, used


def encoding_of(content: bytes) -> str:
    if marked := next((name for mark, name in _MARKS.items() if content.startswith(mark)), None):
        return marked
    start = content[:2000]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[0::2].count(0) else "utf-16-be"
    try:
        content.decode()
    except UnicodeDecodeError:
        return _code_page(content)
    return "utf-8"


def _code_page(content: bytes) -> str:
    foreign = re.findall(rb"[^\s,;]*[\x80-\xff][^\s,;]*", content[:_SAMPLE_BYTES])[:500]
    found = {word for word in _WORD.findall(b" ".join(foreign)) if not (word.isascii() or _SIGN.fullmatch(word))}
    misfits, _, page = min(((*_misfit(found, *each), each[0]) for each in _LANGUAGES), key=lambda fit: fit[:2])
    # A Latin word has an accent here and there. Only whole words of other bytes give a detector enough to go on.
    if (misfits and re.search(rb"[\x80-\xff]{3}", b" ".join(foreign))) or not _decodes(content, page):
        from charset_normalizer import from_bytes

        best = from_bytes(b" ".join(foreign), cp_isolation=_CODE_PAGES).best()
        return best.encoding if best and _decodes(content, best.encoding) else "latin-1"
    return page


def _misfit(found: set[bytes], page: str, letters: str, misplaced: str) -> tuple[int, int]:
    """How many words are not of this language; then, how many are not a known name for times or counts."""
    spelt = [word.decode(page, "replace").lower() for word in found]
    foreign = sum(bool(re.search(f"[^a-z{letters}]|^[^a-z]{{3,}}$|{misplaced}", word)) for word in spelt)
    return foreign, sum(not words(word) & (TIME_WORDS | COUNT_WORDS) for word in spelt)


def _decodes(content: bytes, encoding: str) -> bool:
    return "\ufffd" not in content.decode(encoding, "replace")
