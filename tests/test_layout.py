"""Imports run one way, from the verbs down to `_numerics`, and names are not reused."""

import ast
from collections import Counter, defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "fire_is"
# From the bottom up. A folder imports only from the lines before its own.
LAYERS = [
    {"_numerics"},
    {"_inputs"},
    {"_target", "_outputs"},
    {"_density"},
    {"_adapt"},
    {"_balance"},
    {"_trust"},
    {"_sampler"},
    {"_results"},
    {"_fit_density"},
    {"_correct", "_reweight", "_ratio"},
    {"_cubature", "_sweep"},
    {"_integrate", "_loo", "_combine"},
    {"_lfo", "baselines", "plot"},
]
HEIGHT = {folder: height for height, layer in enumerate(LAYERS) for folder in layer}


def read_imports(package):
    """For each module, those of the package that it imports, wherever in the file.

    A module is a tuple such as ("_results", "sample") or ("_inputs", "__init__").
    """
    files = {
        path.relative_to(package).with_suffix("").parts: path
        for path in package.rglob("*.py")
    }
    imports = {}
    for module, path in files.items():
        imports[module] = set()
        for name in imported_names(path, folder=(package.name, *module[:-1])):
            if name[0] == package.name:
                imports[module].add(home_of(name[1:], files))
    return imports


def imported_names(path, folder):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = folder[: len(folder) + 1 - node.level] if node.level else ()
            rest = node.module.split(".") if node.module else ()
            yield from ((*start, *rest, alias.name) for alias in node.names)


def home_of(name, modules):
    """The module that a dotted name is, or lies in."""
    for module in (name, (*name, "__init__")):
        if module in modules:
            return module
    return home_of(name[:-1], modules)


def find_circle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def between_sibling_folders(imports):
    """A folder and its own subfolders may import each other; two siblings may not."""
    graph = defaultdict(set)
    for module, others in imports.items():
        for other in others:
            for depth in range(1, min(len(module), len(other))):
                if module[:depth] != other[:depth]:
                    graph[module[:depth]].add(other[:depth])
                    break
    return graph


def find_faults(package):
    imports = read_imports(package)
    faults = []
    for module, others in imports.items():
        if module[0] in HEIGHT:
            faults += [
                f"{module} imports {other}, which is not below it"
                for other in others
                if other[0] != module[0]
                and HEIGHT.get(other[0], len(LAYERS)) >= HEIGHT[module[0]]
            ]
        elif module != ("__init__",):
            faults.append(f"{module} is in no layer")
    if circle := find_circle(imports):
        faults.append(f"a circle of modules: {circle}")
    if circle := find_circle(between_sibling_folders(imports)):
        faults.append(f"a circle of folders: {circle}")
    for name, count in Counter(module[-1] for module in imports).items():
        if count > 1 and name not in ("__init__", "api"):
            faults.append(f"{count} modules are named {name}")
    return faults


def test_the_package_keeps_its_layout():
    assert ("_results", "sample") in read_imports(PACKAGE)[("__init__",)]
    assert find_faults(PACKAGE) == []


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert names["WeightedSample"] == 1
    assert [name for name, count in names.items() if count > 1] == []


SOUND = {
    "__init__.py": "from toy._correct.api import correct",
    "_correct/api.py": "import numpy\nfrom toy._numerics.sums import total",
    "_reweight/api.py": "from toy._numerics import sums",
    "_numerics/sums.py": "from .terms import term",
    "_numerics/terms.py": "",
}
FOLDERS_IN_A_CIRCLE = {
    "_inputs/a/one.py": "import toy._inputs.b.two",
    "_inputs/b/two.py": "",
    "_inputs/b/three.py": "from ..a import one",
}


@pytest.mark.parametrize(
    ("added", "fault"),
    [
        ({"_trust/up.py": "def f():\n    import toy._correct.api"}, "not below it"),
        ({"_ratio/across.py": "from toy._correct import api"}, "not below it"),
        ({"plot/top.py": "from toy import correct"}, "not below it"),
        (
            {"_numerics/terms.py": "if TYPE_CHECKING:\n    from .sums import total"},
            "circle of modules",
        ),
        (FOLDERS_IN_A_CIRCLE, "circle of folders"),
        ({"loose.py": ""}, "in no layer"),
        ({"_trust/sums.py": ""}, "named sums"),
    ],
)
def test_each_kind_of_fault_is_found_and_nothing_else(tmp_path, added, fault):
    for name, text in (SOUND | added).items():
        path = tmp_path / "toy" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    (found,) = find_faults(tmp_path / "toy")
    assert fault in found
