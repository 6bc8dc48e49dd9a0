"""The code, the commands and the stated layout in the README and the manual."""

import ast
import re
import shlex

import pytest
from typer.main import get_command

import cellfree_sionna
from cellfree_sionna import Scenario
from cellfree_sionna.cli import app
from cellfree_sionna.schemes.registry import RECEIVERS, SELECTORS
from tests.support import ROOT

PAGES = {path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if blocks(text, "python")])
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for registry in (SELECTORS, RECEIVERS):
        monkeypatch.setattr(registry, "entries", dict(registry.entries))
    # A few trials show that an example runs.
    code = re.sub(r"\btrials=\d{3,}", "trials=4", "\n".join(blocks(PAGES[page], "python")))
    exec(code, {"__name__": "example"})


def test_commands_parse():
    lines = [line for text in PAGES.values() for block in blocks(text, "sh") for line in block.splitlines()]
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("cellfree ")]
    assert len(commands) > 10
    for name, *arguments in commands:
        get_command(app).commands[name].make_context(name, arguments)


def test_every_name_is_documented():
    assert all(f"::: cellfree_sionna.{name}\n" in PAGES["reference.md"] for name in cellfree_sionna.__all__)
    assert all(f"`{name}`" in PAGES["choosing.md"] for name in (*SELECTORS.entries, *RECEIVERS.entries))
    assert all(f"`{key.split('.')[1]}`" in PAGES["channels.md"] for key in Scenario.setting_names())


def test_ci_runs_the_readmes_commands_in_order():
    readme, ci = (
        [line for line in text.splitlines() if line.startswith("python3 -m venv")]
        for text in (PAGES["README.md"], (ROOT / ".ci/run").read_text())
    )
    assert len(readme) == 2 and ci == readme


def test_imports_run_one_way():
    order, package = (
        re.findall(r"^\| `(\w+)(?:/|\.py)` \|", (ROOT / "CONTRIBUTING.md").read_text("utf-8"), re.MULTILINE),
        ROOT / "cellfree_sionna",
    )
    for path in package.glob("*/**/[!_]*.py"):
        if path.read_text("utf-8").startswith('"""The import path of earlier releases.'):
            continue
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert order.index(node.module.split(".")[0]) < order.index(parts[0]), (path, node.module)
