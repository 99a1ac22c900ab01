"""What ruff and the layer check cannot see."""

import ast
import collections
import pathlib
import re

import jaxfields

ROOT = pathlib.Path(jaxfields.__file__).parent
TREES = {path.relative_to(ROOT): ast.parse(path.read_text()) for path in ROOT.rglob("*.py")}
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_make"}


def nodes(*kinds):
    return [(path, node) for path, tree in TREES.items() for node in ast.walk(tree) if isinstance(node, kinds)]


def test_no_package_uses_another_s_private_names():
    owners = collections.defaultdict(set)
    for path, node in nodes(ast.FunctionDef, ast.ClassDef):
        owners[node.name].add(path.parts[0])
    for path, node in nodes(ast.Name, ast.Attribute):
        if isinstance(node.ctx, ast.Store):
            owners[getattr(node, "id", None) or node.attr].add(path.parts[0])
    uses = [(path, node.attr) for path, node in nodes(ast.Attribute)]
    uses += [(path, node.name) for path, node in nodes(ast.alias)]
    private = [(path, name) for path, name in uses if re.match("_[a-zA-Z]", name) and name not in NAMED_TUPLE]
    assert [(str(path), name) for path, name in private if owners[name] and path.parts[0] not in owners[name]] == []


def test_a_class_s_name_means_one_thing():
    names = collections.Counter(node.name for _, node in nodes(ast.ClassDef) if not node.name.startswith("_"))
    assert [name for name, count in names.items() if count > 1] == []


def files_that_use(*names):
    uses = nodes(ast.Name, ast.Attribute, ast.alias)
    return {
        str(path) for path, node in uses if {getattr(node, field, None) for field in ("id", "attr", "name")} & {*names}
    }


def test_only_the_host_s_side_knows_of_tracers():
    assert files_that_use("Tracer") == {"numerics/tracing.py"}
    asking = files_that_use("is_concrete", "is_given", "is_staged_out", "host_values")
    entries = {f"samplers/{name}.py" for name in ("accuracy", "base", "family", "plan_cache", "ranges", "window")}
    assert {path for path in asking if path.startswith("samplers")} <= entries


def test_there_is_one_cache():
    assert files_that_use("lru_cache") == {
        "analysis/roughness/variations.py"
    }  # on a local function, which ends with its call
    assert [str(path) for path, node in nodes(ast.Attribute) if ast.unparse(node) == "functools.cache"] == []


def test_nothing_swaps_the_warning_filters():
    assert files_that_use("catch_warnings", "simplefilter", "resetwarnings") == set()


def test_no_alias_stands_for_any():
    assigned = [(path, node.value) for path, node in nodes(ast.Assign, ast.AnnAssign) if node.value]
    assert [str(path) for path, value in assigned if ast.unparse(value) in ("Any", "typing.Any")] == []
