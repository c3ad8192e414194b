"""The source is laid out so that a newcomer can find things."""

import ast
import importlib.util
import sys
from collections import Counter
from pathlib import Path

import dynrd

SOURCE = Path(dynrd.__file__).parent
MODULES = [path for path in SOURCE.rglob("*.py") if path.name != "__init__.py"]


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_")
        for path in MODULES
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert len(names) > 100 and not [name for name, n in names.items() if n > 1]


def test_no_folder_is_a_long_list():
    assert max(Counter(path.parent for path in MODULES).values()) <= 14


def test_every_loaded_module_has_a_spec():
    names = [name for name in list(sys.modules) if name.partition(".")[0] == "dynrd"]
    assert len(names) > 100 and all(importlib.util.find_spec(name) for name in names)
