"""The layout, the packaging, the manual and the examples."""

import ast
import graphlib
import os
import re
import runpy
import shutil
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "datasets" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SLOW_PAGES = ("first-row.md", "optimal-policy.md")
BASICS = ("checks", "access", "bisection", "files", "jit", "elementary", "plotting")
WORLD = (*BASICS, "economy", "unwrap", "household", "market", "envs", "data", "scores", "panel")
LEARNERS = (
    "text",
    "sample",
    "learner",
    "heads",
    "model_based",
    "cfqi",
    "policy_file",
    "bridge",
    "equilibrium",
    "benchmark",
    "ope",
    "panel",
    "papers",
    "reproduce",
    "cli",
)
LAYERS = [*(f"ham_env.{name}" for name in WORLD), *(f"ham_agents.{name}" for name in LEARNERS)]
TRUE_SOLUTIONS = (
    "ham_env.scores",
    "ham_env.market.exact",
    "ham_env.solve",
    "ham_env.evaluate",
)
BARRED = {
    "ham_env": ("torch",),
    "ham_agents.heads": ("ham_env.economy", "ham_env.envs", "ham_env.household", "ham_env.market"),
    **dict.fromkeys(
        ("ham_agents.cfqi", "ham_agents.model_based", "ham_agents.bridge", "ham_agents.equilibrium"),
        TRUE_SOLUTIONS,
    ),
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("ham_*/**/*.py")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def layer(module):
    return next((index for index, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}.")), None)


def test_imports_point_one_way():
    pairs = [(module, name) for module, path in MODULES.items() for name in imports(path)]
    assert [(m, name) for m, name in pairs if layer(m) is not None and (layer(name) or 0) > layer(m)] == []
    assert [
        (m, name)
        for m, name in pairs
        for home, barred in BARRED.items()
        if m.startswith(home) and name.startswith(barred)
    ] == [("ham_agents.equilibrium.result", "ham_env.scores.mean_field.exploitability")]  # of a finished run
    graph = {module: set() for module in MODULES}
    for module, name in pairs:
        graph[module] |= {name, name.rpartition(".")[0]} & MODULES.keys()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)  # it raises at a cycle
    assert [module for module in MODULES if layer(module) is None and "__" not in module] == []


def test_start_up_imports_nothing_heavy(python):
    for words in (("-m", "ham_agents", "--help"), ("-c", "import ham_env, ham_agents")):
        loaded = set(re.findall(r"\| +(\w+)$", python("-X", "importtime", *words).stderr, re.MULTILINE))
        assert "ham_agents" in loaded and not loaded & {"numba", "torch", "matplotlib", "pandas", "scipy"}


def test_an_id_can_import_its_package(python):
    assert (
        python("-c", "import gymnasium; print(gymnasium.make('ham_env:Aiyagari-v0').spec.id)").stdout
        == "Aiyagari-v0\n"
    )


def test_the_wheel_solves_read_only_and_without_extras(python):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", ROOT)
    zipfile.ZipFile(next(Path("dist").iterdir())).extractall("site")
    # Files where folders would go stop even root from writing a cache, and None hides a module.
    for folder in [path for path in Path("site").rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()
    Path("home").touch()
    script = """
import sys
sys.modules.update(dict.fromkeys(["torch", "d3rlpy", "pandas", "minari", "distributed", "piqp"]))
import ham_agents.cli
assert "/site/" in ham_agents.cli.__file__
ham_agents.cli.main()
"""
    environment = {
        **os.environ,
        "PYTHONPATH": str(Path("site").resolve()),
        "HOME": "home",
        "XDG_CACHE_HOME": "home",
    }
    assert "Capital" in python("-c", script, "solve", "--samples", 1000, env=environment).stdout
    assert (
        "concave-ham[torch]"
        in python("-c", script, "solve", "--paper", "--head", "icnn", env=environment, status=2).stderr
    )


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if "```python" in page.read_text()
    ],
)
def test_the_manuals_code_runs(page, capsys):
    # From a file, since sequence-jacobian reads the source of a page's functions.
    Path("page.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)))
    runpy.run_path("page.py", run_name="manual")
    assert capsys.readouterr().out


def test_the_manual_lists_the_declared_parameters():
    from ham_agents.cli.parameters import manual_page

    assert (ROOT / "docs" / "parameters.md").read_text() == manual_page(), "run make parameters"


def test_the_manual_builds_as_a_site_with_no_broken_link(python):
    python("-m", "sphinx", "--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs", ROOT, "site")
    assert "perfect-foresight path" in Path("site/docs/api.html").read_text()
    assert "docs/index.html" in Path("site/index.html").read_text()


@pytest.mark.parametrize(
    ("script", "argument", "holds"),
    [
        ("own_algorithm", 0, lambda figures: len(figures) == 6 and max(figures[1::2]) < min(figures[::2])),
        ("online_sb3", 10_000, lambda figures: figures[1] < figures[0]),
        ("fqe_check", 2000, lambda figures: abs(figures[0] - figures[1]) < 1.5),
        ("wagepan", 5, lambda figures: 3 < figures[0] < 4.17 and 3 < figures[-1] < 4.17),
    ],
)
@pytest.mark.slow
def test_examples(python, script, argument, holds):
    printed = python(shutil.copy(ROOT / "examples" / f"{script}.py", "."), argument).stdout
    lines = [line for line in printed.splitlines() if not re.match(r"\d{4}-|\x1b", line)]  # d3rlpy's log
    assert holds([float(figure) for figure in re.findall(r"-?\d+\.\d+", "\n".join(lines))]), printed
