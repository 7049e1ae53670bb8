"""The command or the Python call that makes a result again."""

from typing import NamedTuple

from gradmatch.core.result import Result
from gradmatch.core.storage.origins import origin_of, quoted, seed_of
from gradmatch.core.summary import listed

_SAME = "in the same folder, with the same input files and the same version"


class Again(NamedTuple):
    """What to do, and the `code` to run, which may be none."""

    advice: str
    code: str = ""


def again(result: Result) -> Again:
    origin, seed = origin_of(result), seed_of(result)
    if origin is None:
        return Again(
            "No command can be given. This result was taken out of a larger one, or copied, or saved before commands "
            "were recorded." + f" Its seed was {seed}." * (seed is not None)
        )
    if origin.words:
        return Again(f"Run this {_SAME}.", " ".join(map(quoted, origin.words)))
    advice = f"Run this in Python, {_SAME}."
    if origin.needs:
        names = listed(f"{name} ({text} that was passed)" for name, text in origin.needs.items())
        advice += f" It is not whole: you must first make {names}, which cannot be written out here."
    if result._kind == "StudyResult" and f"seed={seed}" not in origin.call:
        advice += f" The study must have the seed {seed}."
    return Again(advice, f"import gradmatch as gm\nresult = {origin.call}")
