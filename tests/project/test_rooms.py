"""The shape of the package, as docs/developing.md gives it."""

import ast
import collections
import re

from problems import ROOT

PACKAGE = ROOT / "optax_vr"
MODULES = sorted(PACKAGE.rglob("*.py"))


def rooms():
    """Each room's row in the manual's table. A room may import only from earlier rows."""
    text = (ROOT / "docs" / "developing.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", text.split("## Rooms")[1].split("\n## ")[0], re.M)
    return {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}


def imported(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def wrong_way(room, source):
    order = rooms()
    used = {name.split(".")[1] for name in imported(source) if name.startswith("optax_vr.")}
    return {other for other in used - {room, "__version__"} if order[other] >= order[room]}


def test_imports_point_one_way():
    assert wrong_way("_kernels", "from optax_vr import _solve, _core") == {"_solve"}
    assert wrong_way("_curvature", "def f():\n import optax_vr._methods.method") == {"_methods"}
    for path in MODULES:
        room = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not room.startswith("__"):
            assert not wrong_way(room, path.read_text(encoding="utf-8")), path


def test_no_folder_has_more_than_twelve_modules():
    assert max(collections.Counter(path.parent for path in MODULES).values()) <= 12


def test_any_is_rare():
    source = "".join(path.read_text(encoding="utf-8") for path in MODULES)
    assert 40 * len(re.findall(r"\bAny\b", source)) <= source.count("\n")
