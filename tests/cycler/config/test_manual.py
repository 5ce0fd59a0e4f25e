"""The manual's tables of keys come from their docstrings. Run this file to write them afresh."""

import re
from pathlib import Path

from firstguess.config.loading import keys, load_settings
from firstguess.config.run import Config
from firstguess.config.training import TrainSettings

DOCS = Path(__file__).parents[3] / "docs"
PAGE = DOCS / "configuration.md"
HEADER = "| Key | Default | Meaning |\n|---|---|---|\n"


def table(settings):
    rows = []
    for key, field in keys(settings).items():
        assert field.description, f"{key} has no docstring"
        value = None if key == "stages" else field.get_default(call_default_factory=True)
        text = f"[{', '.join(map(str, value))}]" if isinstance(value, tuple) else str(value).lower()
        default = "" if value in (None, (), {}) else f"`{text}`"
        rows.append(f"| `{key}` | {default} | {' '.join(field.description.split())} |\n")
    return HEADER + "".join(rows)


def with_tables():
    start, *sections = PAGE.read_text().split(HEADER)
    after = (re.sub(r"\A(\|.*\n)*", "", section) for section in sections)
    pairs = zip((Config, TrainSettings), after, strict=True)
    return start + "".join(table(settings) + text for settings, text in pairs)


def test_the_tables_have_every_key():
    assert PAGE.read_text() == with_tables(), f"run python {__file__}"


def test_the_examples_load(tmp_path):
    pages = ("configuration.md", "operating.md", "models.md")
    text = "".join((DOCS / name).read_text() for name in pages)
    examples = re.findall(r"```yaml\n(.*?)```", text, re.DOTALL)
    assert examples
    for example in examples:
        (tmp_path / "run.yaml").write_text(example)
        assert load_settings(Config, tmp_path / "run.yaml") != Config()


if __name__ == "__main__":
    PAGE.write_text(with_tables())
