"""Imports point only downward through the layers of docs/architecture.md."""

import ast
import sys
from graphlib import TopologicalSorter

import pytest

import lvraster
from tests.builders import ROOT

# From the bottom up: each layer's modules, and the libraries that it is the first to use.
LAYERS = [
    ({"errors", "version", "files", "options"}, set()),
    ({"loops"}, {"numpy"}),
    ({"spectra", "latent", "intervals"}, {"scipy"}),
    ({"model"}, set()),
    ({"fitting", "evaluation"}, {"sklearn"}),
    ({"scenes"}, {"affine", "rasterio", "rioxarray", "pyproj", "shapely", "pyogrio", "xarray", "dask"}),
    ({"storage"}, {"deflate", "isal", "h5py", "h5netcdf", "zarr", "obstore"}),
    ({"tables"}, {"openpyxl", "pandas"}),
    ({"sensors", "published"}, set()),
    ({"writers"}, set()),
    ({"references", "estimator"}, set()),
    ({"mapping"}, {"distributed", "threadpoolctl"}),
    ({"batches", "derived"}, set()),
    ({"report", "plots"}, {"matplotlib", "jinja2"}),
    ({"cli", "__main__", "__init__"}, {"rich"}),
]
PACKAGE = ROOT / "lvraster"
PARTS = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")} - {"qgis_plugin"}


def test_the_qgis_plugin_imports_only_qgis_and_suits_its_oldest_python():
    trees = [ast.parse(path.read_text(), feature_version=(3, 9)) for path in (PACKAGE / "qgis_plugin").glob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert {module.partition(".")[0] for module in modules} - sys.stdlib_module_names == {"qgis"}


@pytest.mark.parametrize("part", sorted(PARTS))
def test_imports_point_downward(part):
    height = next(index for index, (modules, _) in enumerate(LAYERS) if part.removesuffix(".py") in modules)
    allowed = set(sys.stdlib_module_names)
    for modules, libraries in LAYERS[: height + 1]:
        allowed |= libraries | {f"lvraster.{module}" for module in modules}
    for path in (PACKAGE / part).rglob("*.py") if (PACKAGE / part).is_dir() else [PACKAGE / part]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in (f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names):
                    assert ".".join(name.split(".")[: 2 if name.startswith("lvraster") else 1]) in allowed, path


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in lvraster.__all__ if not getattr(lvraster, name) or f"`{name}" not in manual] == []


def test_no_import_circle_hides_behind_type_checking_or_in_a_function():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    imports = {}
    for name, path in modules.items():
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        found = {
            module for node in nodes for alias in node.names for module in (node.module, f"{node.module}.{alias.name}")
        }
        imports[name] = found & modules.keys()
    assert set(TopologicalSorter(imports).static_order()) == set(modules)
