"""The shape of the package, as docs/developing.md gives it."""

import ast
import collections
import re

from problems import ROOT

PACKAGE = ROOT / "optax_vr"
MODULES = sorted(PACKAGE.rglob("*.py"))


def layers(heading):
    """Each name's row in that section's table. It may import only from earlier rows."""
    text = (ROOT / "docs" / "developing.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", text.split(f"## {heading}")[1].split("\n## ")[0], re.M)
    return {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}


def imported(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def wrong_way(order, package, own, source):
    inside = [x.removeprefix(f"{package}.") for x in imported(source) if f"{package}." in x]
    used = {name.split(".")[0] for name in inside} - {own, "__version__"}
    return {other for other in used if order[other] >= order[own]}


def test_imports_point_one_way():
    outer, inner = layers("Three products"), layers("Inside the solver")
    assert wrong_way(outer, "optax_vr", "_solver", "from optax_vr import linear, _src") == {
        "linear"
    }
    nested = "def f():\n import optax_vr._solver.default.auto"
    assert wrong_way(inner, "optax_vr._solver", "curvature", nested) == {"default"}
    for folder, order in ((PACKAGE, outer), (PACKAGE / "_solver", inner)):
        package = ".".join(folder.relative_to(ROOT).parts)
        for path in folder.rglob("*.py"):
            own = path.relative_to(folder).parts[0].removesuffix(".py")
            if not own.startswith("__"):
                assert not wrong_way(order, package, own, path.read_text(encoding="utf-8")), path


def test_no_folder_has_more_than_twelve_modules():
    assert max(collections.Counter(path.parent for path in MODULES).values()) <= 12


def test_any_is_rare():
    source = "".join(path.read_text(encoding="utf-8") for path in MODULES)
    assert 40 * len(re.findall(r"\bAny\b", source)) <= source.count("\n")
