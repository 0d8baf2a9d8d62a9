"""The code of each page runs in order, in a folder that holds only the meshes.

A block of text right after a block of code is what that code prints.
"""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

import fem_adjoint_fp as fp
from fem_adjoint_fp.cli import main

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.(\d+)(e[-+]\d+)?)?")


def examples(page, language="python"):
    """Pairs of the code and what the page says that it prints, if anything."""
    pattern = rf"^```{language}\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    """Without the scripts, which install the environment that the tests run in."""
    return [pair for pair in examples(page, "sh") if not pair[0].startswith("scripts/")]


def name_of(page):
    return str(page.relative_to(ROOT))


def assert_prints(shown, printed, rel=0):
    """The same words, and the same numbers but for one unit of the last decimal, or `rel`."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for ours, theirs in zip(NUMBER.finditer(printed), NUMBER.finditer(shown), strict=True):
        unit = float(f"1{theirs[2] or ''}") / 10 ** len(theirs[1]) if theirs[1] else 0
        value, expected = (float(number[0].replace(",", "")) for number in (ours, theirs))
        assert value == pytest.approx(expected, abs=1.5 * unit, rel=rel), printed


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=name_of)
def test_examples_run(page, folder, capsys):
    namespace = {}
    for code, shown in examples(page):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown or page.parent.name in ("tutorial", "recipes"):
            assert_prints(shown, printed)
    assert "fp" in namespace
    for scenario, _ in examples(page, "toml"):
        Path("scenario.toml").write_text(scenario)
        fp.evacuate("scenario.toml", out="scenario", dry_run=True)
    if pvpython := shutil.which("pvpython"):
        for script, _ in examples(page, "py"):
            Path("script.py").write_text(script)
            subprocess.run([pvpython, "script.py"], env={"PATH": os.defpath}, check=True)


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=name_of)
def test_commands_run(page, folder, capsys):
    for lines, shown in commands(page):
        for command in lines.splitlines():
            program, *arguments = shlex.split(command)
            if program == "fem-adjoint-fp":
                assert main(arguments) == 0
            else:
                subprocess.run(command, shell=True, check=True)
        printed = capsys.readouterr().out
        if shown:  # The mesh of a plan varies with Gmsh's version.
            assert_prints(shown, printed, rel=0.03)
    assert list(folder.rglob("summary.json"))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_interface_has_every_public_name():
    text = "".join(page.read_text() for page in DOCS.glob("interface/*.md"))
    listed = re.findall(r"^(?:::: fem_adjoint_fp\.|## )(\w+)$", text, re.MULTILINE)
    assert [name for name in fp.__all__ if listed.count(name) != 1 or not getattr(fp, name)] == []


def test_the_gallery_has_a_picture_of_every_demo():
    gallery = (DOCS / "gallery.md").read_text()
    demos = {path.stem for path in ROOT.glob("demos/*.py") if "__main__" in path.read_text()}
    assert set(re.findall(r"\(\.\./demos/(\w+)\.py\)", gallery)) == demos
    assert set(re.findall(r"!\[.+?\]\(images/(\w+)\.png\)", gallery)) == demos


def test_every_picture_is_shown():
    text = "".join(page.read_text() for page in PAGES)
    assert [path for path in DOCS.glob("images/*") if f"images/{path.name})" not in text] == []
