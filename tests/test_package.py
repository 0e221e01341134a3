"""Imports, and the documentation."""

import ast
import contextlib
import inspect
import io
import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import nawtpy as nawt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


def test_import_is_light():
    heavy = ["matplotlib", "statsmodels.api", "joblib", "tqdm"]
    script = f"import sys, nawtpy; print([name for name in {heavy} if name in sys.modules])"
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert run.stdout.strip() == "[]"


def test_the_core_imports_only_numpy_scipy_and_itself():
    imported = set()
    for path in (Path(nawt.__file__).parent / "_core").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                imported.add(node.module.split(".")[0])
    assert imported - set(sys.stdlib_module_names) == {"numpy", "scipy", "_errors"}


@pytest.mark.filterwarnings("ignore::nawtpy.NAWTWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text("utf-8")],
    ids=lambda p: p.name,
)
def test_every_code_block_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in BLOCKS.findall(page.read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, page.name, "exec"), names)
        if shown:  # a line of "..." stands for lines left out
            pattern = ".*".join(
                re.escape(" ".join(part.split())) for part in shown.split("...\n")
            )
            assert re.fullmatch(pattern, " ".join(printed.getvalue().split())), (
                printed.getvalue()
            )
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#\s]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = {*nawt.__all__, *nawt.datasets.__all__, *nawt.nawtilus.__all__}
    for kind in (
        nawt.NAWT,
        nawt.NAWTResults,
        nawt.Effect,
        nawt.BootstrapResults,
        nawt.Table,
        nawt.nawtilus.Fit,
    ):
        for base in inspect.getmro(kind):
            if base.__module__.startswith("nawtpy"):
                names |= {name for name in vars(base) if not name.startswith("_")}
    assert (
        sorted(name for name in names if not re.search(rf"[`.]{name}\b", reference)) == []
    )
