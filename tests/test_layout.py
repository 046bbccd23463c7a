"""The rules of the source: imports run one way, folders keep to their own, and messages print."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import clpmodels
from clpmodels.outcomes.kind import Outcome

ROOT = Path(clpmodels.__file__).parent
TREES = {path.relative_to(ROOT): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}


def folder(path):
    """A module at the top counts as a folder."""
    return path.parts[0].removesuffix(".py")


def imported(tree):
    """The dotted name, within the package, of all that a module imports anywhere."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom | ast.Import):
            assert not getattr(node, "level", 0), "imports are absolute"
            for alias in node.names:
                parts = [*getattr(node, "module", "").split("."), *alias.name.split(".")]
                first, *rest = filter(None, parts)
                if first == "clpmodels" and rest:
                    yield rest


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_imports_run_one_way():
    needs = {folder(path): set() for path in TREES}
    for path, tree in TREES.items():
        needs[folder(path)] |= {name[0] for name in imported(tree)} - {folder(path)}
    order = list(TopologicalSorter(needs).static_order())  # its error names a cycle
    steps = ["lp", "problem", "crossfit", "estimate", "inference", "report", "results", "model"]
    assert [name for name in order if name in steps] == steps
    assert [name for name in needs if "attrition" in needs[name]] == ["__init__"]
    assert needs["lp"] <= {"_typing", "compiled", "exceptions"}


def test_only_the_folders_that_make_outcomes_test_their_kind():
    kinds = {kind.__name__ for kind in Outcome.__subclasses__()}
    assert {"States", "Numeric"} <= kinds
    testing = {
        folder(path)
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", None) == "isinstance"
        and kinds & set(ast.unparse(node.args[1]).split(" | "))
    }
    assert testing <= {"outcomes", "designs"}


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "attr", None) or getattr(node, "id", None)


def test_no_folder_reads_anothers_private_names():
    own = {folder(path): set() for path in TREES}
    for path, tree in TREES.items():
        own[folder(path)] |= set(defined(tree))
    own_anywhere, found = set().union(*own.values()), []
    for path, tree in TREES.items():
        foreign = own_anywhere - own[folder(path)]
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr in foreign:
                found.append(f"{path}:{node.lineno} {node.attr}")
        for first, *rest in imported(tree):
            if first != folder(path) and any(map(is_private, rest)):
                found.append(f"{path} imports {first}.{'.'.join(rest)}")
    assert not found


def test_messages_print_on_a_cp1252_console():
    found = []
    for path, tree in TREES.items():
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in set(ast.walk(tree)) - docstrings:
            text = node.value if isinstance(node, ast.Constant) else None
            # Patterns and tables of symbols have no spaces, and labels of plots are not printed.
            printed = isinstance(text, str) and " " in text and not path.name.startswith("plot")
            if printed and text.encode("cp1252", "ignore").decode("cp1252") != text:
                found.append(f"{path}:{node.lineno} {text!r}")
    assert not found
