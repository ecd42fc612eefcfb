"""The notebooks and scripts of examples/ run from top to bottom, and their own comparisons hold."""

import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
NOTEBOOKS, SCRIPTS = (sorted(path.name for path in EXAMPLES.glob(f"*.{suffix}")) for suffix in ("ipynb", "py"))


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_draws_and_ends_in_comparisons(name, tmp_path, monkeypatch):
    notebook = nbformat.read(EXAMPLES / name, as_version=4)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1)), "store it run from top to bottom"
    assert any("image/png" in output.get("data", {}) for cell in code for output in cell.outputs)
    assert (EXAMPLES / name).stat().st_size < 250_000
    assert "assert" in code[-1].source

    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then draws inline
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    # With no folders to search, the only kernel is that of the running interpreter.
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    assert manager.kernel_spec.argv[0] == sys.executable
    NotebookClient(notebook, km=manager, resources={"metadata": {"path": tmp_path}}).execute(cleanup_kc=True)
    assert any("image/png" in output.get("data", {}) for cell in code for output in cell.outputs)


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_runs_and_draws(name, tmp_path):
    run = subprocess.run([sys.executable, EXAMPLES / name], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert (tmp_path / name).with_suffix(".png").is_file()
