"""The layout of the tree. `make lint` checks which folder may import which."""

from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.parametrize("folder", ["obsproc", "kernels", "cycler"])
def test_top_level_folders_shadow_no_package(folder):
    assert not (ROOT / folder / "__init__.py").exists()
