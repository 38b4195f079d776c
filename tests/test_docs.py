"""The code in the README and the docs. The Python blocks of a page run in order, and each TOML block is a case."""

import os
import re
import shutil

import matplotlib
import pytest
from support import ROOT

import fracpde as fp
from fracpde.cli.main import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    shutil.copytree(ROOT / "demos", tmp_path / "demos", copy_function=shutil.copyfile)
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        for claim in re.findall(r"^ *print\(.*\)  # (.*)", code, re.MULTILINE):
            assert claim in printed
    for case in blocks(page, "toml"):
        (tmp_path / "case.toml").write_text(case, "utf-8")
        assert main(["run", "case.toml", "--output", "case", "--overwrite"]) == 0
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert os.path.exists(page.parent / target), target


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    assert [name for name in fp.__all__ if not re.search(rf"`{name}\b", reference)] == []
    assert all(getattr(fp, name) for name in fp.__all__)
