import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import irtd_jax

PACKAGE = Path(irtd_jax.__file__).parent
LOWEST_FIRST = [
    {"aliases", "cautions", "status"},
    {"execution"},
    {"tucker", "entries"},
    {"observations"},
    {"inputs"},
    {"penalties"},
    {"updates"},
    {"likelihoods", "priors"},
    {"engine"},
    {"structures"},
    {"searches"},
    {"methods"},
    {"selection", "analysis"},
    {"fit"},
    {"coupled_fit"},
    {"solver", "baselines"},
    {"parafac2_fit"},
    {"driver"},
    {"filling", "surveying"},
    {"files", "plotting"},
    {"adapters"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
LEVELS = {part: level for level, parts in enumerate(LOWEST_FIRST) for part in parts}


def parts_imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for package, part, *_ in (f"{name}.".split(".") for name in names):
            if package == "irtd_jax":
                yield part if part in LEVELS else "__init__"


def test_imports_run_downward_only():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        others = set(parts_imported_by(path)) - {own}
        wrong += [(path.name, part) for part in others if LEVELS[part] >= LEVELS[own]]
    assert not wrong


def modules_imported_by(path, modules):
    """The package's modules that one imports, at its top, in a function or for type checking."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in modules)
        elif isinstance(node, ast.ImportFrom) and node.module in modules:
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else node.module for name in names)


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {name: set(modules_imported_by(path, paths)) - {name} for name, path in paths.items()}
    graphlib.TopologicalSorter(graph).prepare()  # raises, and names the circle, if there is one


def test_few_modules_ask_whether_the_data_is_dense_or_listed():
    """docs/architecture.md lists them, each with its reason."""
    page = (PACKAGE.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    asks = re.compile(r"\.listed\b|isinstance\([^)]*\b(Entries|Dense|Listed)\b")
    modules = {
        path.relative_to(PACKAGE).with_suffix("").as_posix()
        for path in PACKAGE.rglob("*.py")
        if asks.search(path.read_text(encoding="utf-8"))
    }
    above = {name for name in modules if not name.startswith(("observations/", "files/", "cli/"))}
    assert above and not {name for name in above if f"`{name}`" not in page}


def test_mfista_knows_nothing_of_tensors():
    assert not list(parts_imported_by(PACKAGE / "updates" / "mfista.py"))


def test_importing_loads_no_heavy_library_and_leaves_jax_alone():
    script = """
import sys
import jax
settings = dict(jax.config.values)
import irtd_jax
assert {name: jax.config.values[name] for name in settings} == settings
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
print(*sys.modules)
"""
    command = [sys.executable, "-c", script]
    run = subprocess.run(command, capture_output=True, text=True, cwd=PACKAGE.parent)
    assert run.returncode == 0, run.stderr
    heavy = {"matplotlib", "pandas", "h5py", "PIL", "optax", "tqdm", "psutil", "scipy.io"}
    neighbours = {"tensorly", "pyttb", "xarray"}
    assert not (heavy | neighbours) & set(run.stdout.split())


def test_every_public_name_resolves_and_no_other():
    assert all(hasattr(irtd_jax, name) for name in irtd_jax.__all__)
    assert not hasattr(irtd_jax, "factorise")
