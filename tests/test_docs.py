"""The manual's code blocks run, and its links and column names are real."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import xtrack as xt

import xcoupling as xcp
from xcoupling import cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


def commands(page):
    steps = [step for block in blocks(page, "sh") for step in re.split(r"\n|&&", block)]
    return [words[1:] for step in steps if (words := shlex.split(step, comments=True))[:1] == ["xcoupling"]]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python") or commands(page)])
def test_the_code_of_a_page_runs_from_top_to_bottom_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec"), namespace)
    plt.close("all")
    for command in commands(page):
        assert cli.main(command) == 0, command
    printed = capsys.readouterr().out
    assert [
        row for block in blocks(page, "output") for row in block.splitlines() if row != "..." and row not in printed
    ] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(page)):
        path = PAGES[page].parent / (target or page)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(path.name), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]


def test_every_column_and_scalar_is_in_the_manual():
    listed = " ".join(re.findall(r"`([^`\n]+)`", text("table.md"))).split()
    assert not {name for name in xcp.twiss(xcp.load("fodo"), chrom=True).keys() - listed if not name.startswith("_")}
    listed += " ".join(re.findall(r"`([^`\n]+)`", text("lines.md"))).split()
    linac = xt.Line([xt.Cavity(voltage=1e6, phase=1.0)], particle_ref=xt.Particles(p0c=1e9))
    assert not {name for name in xcp.twiss(linac, betx=1, bety=1).keys() - listed if not name.startswith("_")}


def test_every_public_function_is_in_the_manual():
    manual = "".join(map(text, PAGES))
    functions = [name for name in (*xcp.__all__, *xcp.plots.__all__) if name.islower() and not name.startswith("_")]
    assert not [name for name in functions if name not in manual]
