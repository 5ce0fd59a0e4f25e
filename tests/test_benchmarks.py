"""The benchmarks are too slow for the suite, so a renamed function could break one unseen."""

import ast
from pathlib import Path


def test_what_the_benchmarks_import_of_the_product_exists():
    imported = [
        (script.name, node.module, alias.name)
        for script in (Path(__file__).parents[1] / "benchmarks").rglob("*.py")
        for node in ast.walk(ast.parse(script.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("firstguess")
        for alias in node.names
    ]
    missing = [
        (script, module, name)
        for script, module, name in imported
        if not hasattr(__import__(module, fromlist=[name]), name)
    ]
    assert imported
    assert not missing
