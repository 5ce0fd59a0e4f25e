"""The rules that keep the three packages apart."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def imported_packages(folder):
    names = set()
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module:
                names.add(node.module)
    return {name.partition(".")[0] for name in names}


@pytest.mark.parametrize("folder", ["obsproc", "kernels"])
def test_the_lower_packages_import_only_themselves(folder):
    ours = {name for name in imported_packages(ROOT / folder) if name.startswith("firstguess")}
    assert ours == {f"firstguess_{folder}"}


@pytest.mark.parametrize("folder", ["obsproc", "kernels", "cycler"])
def test_top_level_folders_shadow_no_package(folder):
    assert not (ROOT / folder / "__init__.py").exists()
