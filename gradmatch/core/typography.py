"""The characters that a word processor puts in place of those that were typed."""

import re
import unicodedata
from collections.abc import Container

_PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u202f\u205f\u3000", " ")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")  # of no width
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2015\u2212", "-")  # hyphens, dashes and the minus sign
    | dict.fromkeys("\u00d7\u2217\u2715", "*")
    | dict.fromkeys("\u00f7\u2044\u2215", "/")
)
_TIMES_DOT = re.compile(r"(?<!\d)[\u00b7\u2219\u22c5]|[\u00b7\u2219\u22c5](?!\d)")  # in 0·5 it may be a decimal point
_RAISED = "\u207b\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
_POWER = re.compile(rf"([^\W{_RAISED}]+|\))([{_RAISED}]+)(?!\w)")


def plain_signs(text: str) -> str:
    """With ordinary spaces, and with the keyboard's signs for minus, times and division."""
    return _TIMES_DOT.sub("*", text.translate(_PLAIN))


def plain_formula(text: str, names: Container[str] = ()) -> str:
    """A formula as it would be typed. A name in backticks is left as it is.

    Raised digits become a power after a bracket, a number or one of `names`, unless they end one of `names`.
    """

    def power(found: re.Match[str]) -> str:
        if found[0] in names or not (found[1] in names or found[1] == ")" or found[1].isdecimal()):
            return found[0]
        return f"{found[1]}^({plain_signs(unicodedata.normalize('NFKC', found[2]))})"

    parts = re.split(r"(`[^`]*`)", text)
    return "".join(part if k % 2 else _POWER.sub(power, plain_signs(part)) for k, part in enumerate(parts))


def named(character: str) -> str:
    """A character for a message, with its name if it is not on a keyboard, since it may pass for one that is."""
    if character.isascii() and character.isprintable():
        return repr(character)
    return f"{character!r} (U+{ord(character):04X}, {unicodedata.name(character, 'a control character').lower()})"


def odd_sign(text: str) -> str | None:
    """The first character that is neither on a keyboard nor a letter, `named`."""
    return next((named(each) for each in text if not (" " <= each <= "~" or each in "\t\n" or each.isalnum())), None)
