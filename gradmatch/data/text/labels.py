"""Labels that are probably two spellings of one."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping

from gradmatch.data.text.months import unaccented

_LEAST_LETTERS = 4  # of a word that can be misspelt: shorter ones, such as "Aa" and "AA", are codes
_RARE = 0.25  # of the other spelling's rows: with more, two series that interleave are two
# Words, numbers, and the signs of "N+" and "-P". A hyphen between two parts only joins them.
_PARTS = re.compile(r"[^\W\d_]+|\d+(?:\.\d+)?|[+<>%*'\u2032]|(?<![^\W_])-|-(?![^\W_])")


def _parts(label: str) -> list[str]:
    parted = unaccented(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label))
    return [re.sub(r"^0+(?=\d)|\.0+$", "", part) for part in _PARTS.findall(parted)]


def _joined(parts: list[str]) -> str:
    return "".join(f"({part})" if part[0].isdigit() else part for part in parts)


def plain_label(label: str) -> str:
    """Without its case, accents, spaces, punctuation and leading zeros."""
    return _joined(_parts(label)) or label


def _slips_of(label: str) -> Iterator[str]:
    """The plain label with one letter of a word dropped, swapped with the next, or replaced by a question mark."""
    parts = _parts(label)
    for k, word in enumerate(parts):
        if len(word) >= _LEAST_LETTERS and word.isalpha() and word.strip("ivx"):
            head, tail = _joined(parts[:k]), _joined(parts[k + 1 :])
            for j in range(len(word)):
                for middle in (word[j + 1 : j + 2], word[j + 1 : j + 2] + word[j], "?" + word[j + 1 : j + 2]):
                    yield head + word[:j] + middle + word[j + 2 :] + tail


def alike_labels(times: Mapping[str, set[float]]) -> list[tuple[str, str]]:
    """Pairs of labels that are spelt almost alike, given the times of each.

    The halves of one series share no time, which tells "Mill" for "Hill" from a Mill beside a Hill.
    """
    plain = {label: plain_label(label) for label in times}
    spelt: dict[Hashable, list[str]] = defaultdict(list)
    for label in times:
        spelt[plain[label]].append(label)
    pairs = {
        (first, other): None
        for first, *others in spelt.values()
        for other in others
        if sum(map(str.isalpha, first)) >= _LEAST_LETTERS
        or first.split() == other.split()
        or times[first].isdisjoint(times[other])
    }
    for label in times:
        for slip in set(_slips_of(label)) - {plain[label]}:
            for other in spelt.get(slip, ()):
                if plain[other] != plain[label] and (label, other) not in pairs and _halves(times[other], times[label]):
                    pairs[other, label] = None
            if "?" in slip:
                spelt[slip].append(label)
    places = {label: k for k, label in enumerate(times)}
    return sorted(pairs, key=lambda pair: [places[label] for label in pair])


def _halves(one: set[float], other: set[float]) -> bool:
    few, many = sorted((one, other), key=len)
    return few.isdisjoint(many) and (len(few) <= _RARE * len(many) or max(few) < min(many) or max(many) < min(few))
