import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pymc_inverse as pmi

# Each layer imports only from itself and those before it.
LAYERS = [
    "_netcdf",
    "_compat",
    "_tables",
    "_checks",
    "_threads",
    "_compiled",
    "problem",
    "emulator",
    "likelihood",
    "trace",
    "model",
    "sampling",
    "design",
    "diagnostics",
    "propagation",
    "results",
    "plots",
    "simulators",
    "campaign",
    "risk",
    "inference",
    "criteria",
    "prediction",
    "report",
]


def test_imports_run_one_way():
    root = Path(pmi.__file__).parent
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        if parts == ("__init__",):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert LAYERS.index(node.module.split(".")[0]) <= LAYERS.index(parts[0]), path


def test_no_files_import_each_other():
    root, imports = Path(pmi.__file__).parent, {}
    for path in root.rglob("*.py"):
        imports[path] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                modules = [source / f"{name.name}.py" for name in node.names]
                modules = [module for module in modules if module.exists()]
                imports[path].update(modules or [source.with_suffix(".py"), source / "__init__.py"])
    assert len(list(TopologicalSorter(imports).static_order())) >= len(imports)


def test_every_public_name_is_documented():
    for module in (pmi, pmi.criteria, pmi.diagnostics, pmi.plots):
        assert all(getattr(module, name).__doc__ for name in module.__all__)
