"""YAML as people type it, with none of YAML 1.1's surprises.

A word becomes a number only if that number is spelled the same way, so `010`, `1:30`, `no` and
`2020-11-01` stay text until the key's own type says what they mean.
"""

from __future__ import annotations

import re
from typing import Any

import yaml

from firstguess_obsproc.errors import InputError

MAX_CHARACTERS = 100_000

# What web pages and word processors put in the place of spaces and quotes.
_PASTED = str.maketrans({"\xa0": " ", "\u202f": " ", "\u200b": ""})
_CURLY = re.compile(r"(?<![^\s\[,])(?:“([^”\n]*)”|‘([^’\n]*)’)(?![^\s\],])")


def parse_yaml(text: str, origin: str) -> Any:
    """Nested dictionaries, lists and scalars. `origin` names the text in messages."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{origin}: over {MAX_CHARACTERS} characters, so not a configuration")
    layout = "indent with spaces only" if "\t" in text else "check the indentation"
    text = re.sub(r"(?m)^```.*", "", text)  # a fence, copied with an example
    # The parser takes no tabs, whether they indent or only separate.
    text = text.translate(_PASTED).replace("\t", "    ")
    text = _CURLY.sub(lambda m: "'{}'".format((m[1] or m[2] or "").replace("'", "''")), text)
    try:
        documents = [d for d in yaml.load_all(text, _Loader) if d is not None]
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = error.note or f"{layout}, and quote values that start with * or %"
        raise InputError(f"{origin}{line}: {error.problem}; {remedy}") from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{origin}: not YAML; write one `key: value` a line") from None
    if len(documents) > 1:
        raise InputError(f"{origin}: holds several documents; remove the --- between them")
    return documents[0] if documents else None


def scalar(word: str) -> int | float | str | None:
    if word.lower() in ("", "~", "null"):
        return None
    if re.fullmatch(r"-?[0-9]{1,30}(\.[0-9]+)?", word):
        number = float(word) if "." in word else int(word)
        if str(number) == word:
            return number
    return word


def plain_key(key: object) -> str:
    """`First-Guess` is `first_guess`."""
    return re.sub(r"[- ]", "_", str(key).strip().lower())


class _Loader(yaml.BaseLoader):
    """Knows no tags, and so builds nothing but plain data."""

    def construct_scalar(self, node: Any) -> Any:
        return node.value if node.style else scalar(node.value)

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        lines: dict[str, int] = {}
        mapping = {}
        for key, value in node.value:
            name = plain_key(key.value) if isinstance(key, yaml.ScalarNode) else None
            if name is None or name in lines:
                problem = f"{name} is already set on line {lines[name]}" if name else "not a key"
                raise yaml.MarkedYAMLError(
                    problem=problem, problem_mark=key.start_mark, note="give each key once"
                )
            lines[name] = key.start_mark.line + 1
            mapping[key.value] = self.construct_object(value, deep=True)
        return mapping
