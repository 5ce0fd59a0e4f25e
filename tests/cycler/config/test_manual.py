"""The manual's tables of keys come from their docstrings. Run this file to write them afresh."""

import re
from pathlib import Path

import pytest

from firstguess.config.loading import keys, load_settings
from firstguess.config.run import Config
from firstguess.config.training import TrainSettings

DOCS = Path(__file__).parents[3] / "docs"
PAGES = {DOCS / "configuration.md": Config, DOCS / "training.md": TrainSettings}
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


def with_table(page):
    before, _, after = page.read_text().partition(HEADER)
    return before + table(PAGES[page]) + re.sub(r"\A(\|.*\n)*", "", after)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_table_has_every_key(page):
    assert page.read_text() == with_table(page), f"run python {__file__}"


def test_the_examples_load(tmp_path):
    text = "".join((DOCS / name).read_text() for name in ("configuration.md", "operating.md"))
    examples = re.findall(r"```yaml\n(.*?)```", text, re.DOTALL)
    assert examples
    for example in examples:
        (tmp_path / "run.yaml").write_text(example)
        assert load_settings(Config, tmp_path / "run.yaml") != Config()


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(with_table(page))
