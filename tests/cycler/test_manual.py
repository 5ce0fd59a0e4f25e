"""The manual's table of keys comes from their docstrings. Run this file to write it afresh."""

import re
from pathlib import Path

from firstguess.config import Config
from firstguess.loading import keys, load_settings

DOCS = Path(__file__).parents[2] / "docs"
PAGE = DOCS / "configuration.md"
HEADER = "| Key | Default | Meaning |\n|---|---|---|\n"


def table():
    rows = []
    for key, field in keys(Config).items():
        assert field.description, f"{key} has no docstring"
        value = field.default
        text = f"[{', '.join(map(str, value))}]" if isinstance(value, tuple) else str(value).lower()
        default = "" if value in (None, ()) else f"`{text}`"
        rows.append(f"| `{key}` | {default} | {' '.join(field.description.split())} |\n")
    return HEADER + "".join(rows)


def page_with_table():
    before, _, after = PAGE.read_text().partition(HEADER)
    return before + table() + re.sub(r"\A(\|.*\n)*", "", after)


def test_the_table_has_every_key():
    assert PAGE.read_text() == page_with_table(), f"run python {__file__}"


def test_the_examples_load(tmp_path):
    text = PAGE.read_text() + (DOCS / "operating.md").read_text()
    examples = re.findall(r"```yaml\n(.*?)```", text, re.DOTALL)
    assert examples
    for example in examples:
        (tmp_path / "run.yaml").write_text(example)
        assert load_settings(Config, tmp_path / "run.yaml") != Config()


if __name__ == "__main__":
    PAGE.write_text(page_with_table())
