"""Settings from a YAML file or a preset, with overrides on top."""

from __future__ import annotations

import difflib
import os
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from firstguess.config.settings import Settings
from firstguess.config.yamltext import parse_yaml, plain_key, scalar
from firstguess_obsproc.errors import InputError
from firstguess_obsproc.text import read_text

S = TypeVar("S", bound=Settings)

_IN_WHEEL = Path(__file__).parents[1] / "configs"
PRESETS = _IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).parents[3] / "configs"


def load_settings(
    cls: type[S],
    source: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> S:
    """`source` is a file or a preset's name. `overrides` may have dotted keys, as may the file.

    Relative paths start at the file's folder, or at the working folder in overrides and presets.
    """
    values: dict[str, Any] = {}
    if source is not None:
        path, folder = _locate(os.fspath(source))
        document = parse_yaml(read_text(path), str(source))
        if not isinstance(document, dict | None):
            raise InputError(f"{source}: not a configuration; write one `key: value` a line")
        values = _tidy(cls, document or {}, folder, f"{source}: ")
    given = _tidy(cls, overrides or {}, Path(), "")
    try:
        return cls.model_validate(nest(values | given))
    except ValidationError as failure:
        error = failure.errors()[0]
        key = ".".join(part for part in error["loc"] if isinstance(part, str))
        key = next((known for known in keys(cls) if f"{key}.".startswith(f"{known}.")), key)
        message = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
        if error["type"] == "missing":
            message = "is required"
        elif error["type"] != "value_error":
            message += f", not {reprlib.repr(error['input'])}"
        origin = [str(source)] if source is not None and key not in given else []
        raise InputError(": ".join([*origin, *filter(None, [key]), message])) from None


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Overrides from the arguments of `--set KEY=VALUE`. Lists are written `[a, b]`."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--set {assignment}: write it as KEY=VALUE")
        structured = value.startswith(("[", "{", '"', "'"))
        overrides[plain_key(key)] = (
            parse_yaml(value, f"--set {key}") if structured else scalar(value)
        )
    return overrides


def keys(cls: type[Settings]) -> dict[str, FieldInfo]:
    """Every key that takes a value, by its dotted name."""
    fields: dict[str, FieldInfo] = {}
    for name, field in cls.model_fields.items():
        if section := _section(field):
            fields |= {f"{name}.{key}": inner for key, inner in keys(section).items()}
        else:
            fields[name] = field
    return fields


def flatten(nested: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{key}": inner for key, inner in flatten(value).items()}
        else:
            flat[name] = value
    return flat


def nest(flat: Mapping[str, Any]) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for key, value in flat.items():
        *sections, name = key.split(".")
        inner = nested
        for section in sections:
            if inner.get(section) is None:
                inner[section] = {}
            inner = inner[section]
        inner[name] = value
    return nested


def _locate(source: str) -> tuple[Path, Path]:
    """The file, and the folder that its relative paths start from."""
    path = Path(source).expanduser()
    presets = {preset.stem: preset for preset in sorted(PRESETS.glob("*.yaml"))}
    if source.lower() in presets and not path.is_file():
        return presets[source.lower()], Path()
    if not path.exists():
        raise InputError(f"{source}: no such file or preset; the presets are {', '.join(presets)}")
    return path, path.parent


def _tidy(
    cls: type[Settings], given: Mapping[Any, Any], folder: Path, origin: str
) -> dict[str, Any]:
    """The values by dotted key, each in the form that its type expects."""
    fields = keys(cls)
    sections = {key.rsplit(".", n)[0] for key in fields for n in range(1, key.count(".") + 1)}
    tidy: dict[str, Any] = {}

    def visit(mapping: Mapping[Any, Any], prefix: str) -> None:
        for name, value in mapping.items():
            key = prefix + plain_key(name)
            if key in fields:
                if key in tidy:
                    raise InputError(f"{origin}{key} is set twice; give each key once")
                tidy[key] = _conform(value, fields[key].annotation, folder)
            elif key not in sections:
                raise InputError(f"{origin}unknown key {key[:60]}; {_suggest(key, fields)}")
            elif isinstance(value, Mapping | None):
                if not any(f"{known}.".startswith(f"{key}.") for known in tidy) and not value:
                    tidy[key] = {}  # An optional section is switched on by naming it.
                visit(value or {}, f"{key}.")
            else:
                example = next(known for known in fields if known.startswith(f"{key}."))
                raise InputError(f"{origin}{key} is a section; set one of its keys, as {example}")

    visit(given, "")
    return tidy


def _suggest(key: str, known: Iterable[str]) -> str:
    # Comparing last parts as well finds a key that has lost its indentation.
    spellings = {name.rpartition(".")[2]: name for name in known} | {name: name for name in known}
    last = key.rpartition(".")[2]
    close = [last] if last in spellings else difflib.get_close_matches(key, spellings, n=1)
    if close:
        return f"did you mean {spellings[close[0]]}?"
    return "the keys are " + ", ".join(dict.fromkeys(name.partition(".")[0] for name in known))


def _conform(value: Any, annotation: Any, folder: Path) -> Any:
    if value is None or isinstance(value, bool):
        return value
    options = list(_options(annotation))
    for option in options:
        if get_origin(option) is Literal:
            for choice in get_args(option):
                if isinstance(value, str) and value.strip().lower() == str(choice).lower():
                    return choice
        elif get_origin(option) in (tuple, list):
            items = value if isinstance(value, list | tuple | Iterator) else [value]
            return [_conform(item, get_args(option)[0], folder) for item in items]
    if options == [Path] and isinstance(value, str | int | float | os.PathLike):
        # os.path's version leaves a name such as ~draft.csv alone, where pathlib's raises.
        return (folder / os.path.expanduser(str(value))).absolute()  # noqa: PTH111
    if options == [str] and isinstance(value, int | float | Path):
        return str(value)
    return value


def _options(annotation: Any) -> Iterator[Any]:
    """The types that an annotation allows, None apart."""
    if get_origin(annotation) in (Union, UnionType):
        for option in get_args(annotation):
            yield from _options(option)
    elif get_origin(annotation) is Annotated:
        yield from _options(get_args(annotation)[0])
    elif annotation is not NoneType:
        yield annotation


def _section(field: FieldInfo) -> type[Settings] | None:
    for option in _options(field.annotation):
        if get_origin(option) is None and isinstance(option, type) and issubclass(option, Settings):
            return option
    return None
