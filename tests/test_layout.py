"""The shape of the package: which way imports point, how full folders are, and which paths stay public."""

import ast
import graphlib
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import jaxprune

ROOT = Path(jaxprune.__file__).parent
# A folder imports only from those before it, and from the helpers at the top level.
ORDER = ["kernels", "runtime", "pruning", "model", "bellman", "policy", "formats", "report", "solvers", "cli"]
PUBLIC_FILES = {"distributed": "runtime", "models": "formats", "__main__": "cli"}  # and the folder that each goes with

RELEASED = {
    "jaxprune": """Agent CrossSumResult DominanceResult InputError Iteration JaxpruneError JaxpruneWarning POMDP Policy
        Progress PruneResult Simulation Solution Stats Verification cross_sum dominance load_solution models prune
        prune_many read_model read_policy read_vectors report simulate solve verify write_model write_policy""",
    "jaxprune.cli.main": "main",
    "jaxprune.cli.pomdp_solve": "main",
    "jaxprune.distributed": "Cluster cluster",
    "jaxprune.errors": "InputError JaxpruneError JaxpruneWarning LostProcess",
    "jaxprune.formats": """VectorSets convert read_model read_policy read_vector_sets read_vectors write_model
        write_policy write_vector_sets write_vectors""",
    "jaxprune.models": "maze rock_sample tiger",
    "jaxprune.report": """plot_controller plot_error plot_time plot_value_function plot_vector_counts
        require_matplotlib write_report""",
}


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


FILES = {name_of(path): path for path in ROOT.rglob("*.py")}


def imported_by(path):
    """All modules that a file names, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (
                full if (full := f"{node.module}.{alias.name}") in FILES else node.module for alias in node.names
            )


IMPORTS = {name: set(imported_by(path)) for name, path in FILES.items()}
OWN_IMPORTS = {name: imported & FILES.keys() for name, imported in IMPORTS.items()}


def level(name):
    top = name.partition(".")[2].partition(".")[0]
    folder = PUBLIC_FILES.get(top, top)
    return ORDER.index(folder) if (ROOT / folder).is_dir() and folder else -1


def test_imports_point_one_way():
    assert not [(name, other) for name, own in OWN_IMPORTS.items() for other in own if level(other) > level(name)]


def test_no_files_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(OWN_IMPORTS).static_order()) == set(FILES)


def test_only_the_master_lp_imports_highs():
    assert [name for name, imported in IMPORTS.items() if "highspy" in imported] == ["jaxprune.pruning.master"]


def test_a_folder_holds_a_dozen_files_at_most():
    files = [path for path in FILES.values() if path.name != "__init__.py"]
    assert not {path.parent for path in files if sum(other.parent == path.parent for other in files) > 12}


@pytest.mark.parametrize("module", RELEASED)
def test_released_import_paths_work(module):
    assert not [name for name in RELEASED[module].split() if not hasattr(import_module(module), name)]


def test_every_public_name_loads():
    assert all(getattr(jaxprune, name) for name in jaxprune.__all__)


def test_a_type_checker_knows_every_public_name(tmp_path):
    mypy = pytest.importorskip("mypy.api")
    lines = ["import jaxprune", *(f"reveal_type(jaxprune.{name})" for name in jaxprune.__all__), "jaxprune.slove"]
    # Other packages' types would take most of the time, and are not in question.
    (settings := tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {ROOT.parent}\nno_site_packages = True\nignore_missing_imports = True\n"
        "follow_imports = silent\ncache_dir = " + os.devnull
    )
    said = mypy.run(["--config-file", str(settings), "-c", "\n".join(lines)])[0]
    assert said.count("Revealed type") == len(jaxprune.__all__) > 30 and 'is "Any"' not in said
    assert 'no attribute "slove"' in said


def test_importing_the_package_loads_none_of_it():
    script = "import sys, jaxprune; print([name for name in sys.modules if name.startswith(('jax', 'numpy'))])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "['jaxprune']\n"
