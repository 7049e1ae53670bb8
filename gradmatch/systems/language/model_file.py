"""From a model's name, text or file to its tables, unchecked."""

import os
import re
from collections.abc import Mapping
from typing import Any

from gradmatch.core.checks import one_of
from gradmatch.core.errors import InputError
from gradmatch.core.storage.files import PathLike, as_path, start_of
from gradmatch.data.files.toml import parse_toml, read_toml
from gradmatch.systems.language.catalogue import MODELS, system_model

MAX_FILE_BYTES = 200_000


def model_tables(source: Mapping[str, Any] | PathLike) -> Mapping[str, Any]:
    """The unchecked tables of a model, however it was given."""
    if isinstance(source, Mapping):
        return source
    if isinstance(source, str) and not os.path.isfile(source) and re.fullmatch(r"[\w -]*", source):
        source = system_model(one_of(source, "model file or ready-made model", MODELS))
    if isinstance(source, str) and "\n" in source:
        if len(source) > MAX_FILE_BYTES:
            raise InputError(f"The model's text is over {MAX_FILE_BYTES:,} characters, which is the limit. Shorten it.")
        return parse_toml(source, "The model's text")
    if len(start_of(as_path(source), MAX_FILE_BYTES + 1)) > MAX_FILE_BYTES:
        raise InputError(f"{source} is over {MAX_FILE_BYTES:,} bytes, the limit for a model file. Check the path.")
    return read_toml(source)
