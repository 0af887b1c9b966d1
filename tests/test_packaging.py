"""The wheel, built from the sdist, holds the whole package and names what it imports."""

import ast
import email
import os
import subprocess
import sys
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder)
    return folder


def contents(folder):
    files = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path for path in files if "__pycache__" not in path.parts}


def test_examples_templates_and_stubs_are_in_it(installed):
    assert contents(installed / "jlqgp") == contents(ROOT / "jlqgp")


def test_it_runs_outside_the_checkout(installed, tmp_path):
    code = "import jlqgp.cli as c; print(c.__file__); c.main(['init']); c.run()"
    done = subprocess.run(
        [sys.executable, "-c", code, "check", "paper.toml"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(installed), "JLQGP_NO_CACHE": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.startswith(str(installed))
    assert "11,600 pieces" in done.stdout


def test_it_requires_just_what_it_imports_with_lower_bounds(installed):
    metadata = email.message_from_bytes(next(installed.glob("*.dist-info/METADATA")).read_bytes())
    required = [r for r in map(Requirement, metadata.get_all("Requires-Dist")) if not r.marker]
    assert all(">=" in str(requirement.specifier) for requirement in required)
    # JAX imports ml_dtypes, of which one release is left out. The standard library's zoneinfo
    # reads tzdata where the system has no time zones, as on Windows. jaxlib comes with JAX.
    modules = {"ml_dtypes", "tzdata"}
    for path in (installed / "jlqgp").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                modules |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module.split(".")[0])
    providers = packages_distributions()
    imported = {
        providers[name][0] for name in modules - sys.stdlib_module_names - {"jlqgp", "jaxlib"}
    }
    assert {canonicalize_name(r.name) for r in required} == set(map(canonicalize_name, imported))
