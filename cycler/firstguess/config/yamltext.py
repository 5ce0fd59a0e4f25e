"""YAML as people type it, with none of YAML 1.1's surprises.

Every word but `null` stays text, such as `010`, `1:30`, `no` and `2020-11-01`, until the key's own
type says what it means.
"""

from __future__ import annotations

import re
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import BaseConstructor, DuplicateKeyError
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from firstguess_obsproc.errors import InputError

MAX_CHARACTERS = 100_000

# What web pages and word processors put in the place of spaces and quotes.
_PASTED = str.maketrans({"\xa0": " ", "\u202f": " ", "\u200b": ""})
_CURLY = re.compile(r"(?<![^\s\[,])(?:“([^”\n]*)”|‘([^’\n]*)’)(?![^\s\],])")


def parse_yaml(text: str, origin: str) -> Any:
    """Nested dictionaries, lists, text and None. `origin` names the text in messages."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{origin}: over {MAX_CHARACTERS} characters, so not a configuration")
    layout = "indent with spaces only" if "\t" in text else "check the indentation"
    text = re.sub(r"(?m)^```.*", "", text)  # a fence, copied with an example
    # The parser takes no tabs, whether they indent or only separate.
    text = text.translate(_PASTED).replace("\t", "    ")
    text = _CURLY.sub(lambda m: "'{}'".format((m[1] or m[2] or "").replace("'", "''")), text)
    reader = YAML(typ="base", pure=True)
    reader.Constructor = _PlainData
    try:
        documents = [document for document in reader.load_all(text) if document is not None]
    except MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = f"{layout}, and quote values that start with * or %"
        remedy = "give each key once" if isinstance(error, DuplicateKeyError) else remedy
        raise InputError(f"{origin}{line}: {error.problem}; {remedy}") from None
    except (YAMLError, RecursionError):
        raise InputError(f"{origin}: not YAML; write one `key: value` a line") from None
    if len(documents) > 1:
        raise InputError(f"{origin}: holds several documents; remove the --- between them")
    return documents[0] if documents else None


def scalar(word: str) -> str | None:
    return None if word.lower() in ("", "~", "null") else word


def plain_key(key: object) -> str:
    """`First-Guess` is `first_guess`."""
    return re.sub(r"[- ]", "_", str(key).strip().lower())


class _PlainData(BaseConstructor):
    def construct_scalar(self, node: Any) -> Any:
        return node.value if node.style else scalar(node.value)
