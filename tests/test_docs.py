"""The code blocks of each page run in order, in a folder that holds only the meshes."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from fem_adjoint_fp.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    """Without the scripts, which install the environment that the tests run in."""
    lines = "".join(blocks(page, "sh")).splitlines()
    return [line for line in lines if not line.startswith("scripts/")]


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
    assert "fp" in namespace


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in commands(page):
        program, *arguments = shlex.split(command)
        if program == "fem-adjoint-fp":
            assert main(arguments) == 0
        else:
            subprocess.run(command, shell=True, check=True)
    assert list(tmp_path.glob("*/summary.json"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_interface_page_has_every_public_name():
    import fem_adjoint_fp as fp

    text = (ROOT / "docs/interface.md").read_text()
    assert [name for name in fp.__all__ if f"fp.{name}" not in text or not getattr(fp, name)] == []
