"""The manual's examples run, and what it points to exists."""

import ast
import re
import runpy
import shlex
import shutil
import textwrap
from pathlib import Path

import pytest
import typer

from example_inputs import ExampleInputs
from hazegen import datasets as D
from hazegen.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIALS = [page for page in PAGES if "tutorial" in str(page.relative_to(ROOT))]
# An example runs with these, where its command has them, in place of its own sizes.
SMALL = {"samples": 12, "steps": 2, "tile": 32, "workers": 1}


def blocks(page, language):
    found = re.findall(rf"(?ms)^ *```{language}\n(.*?)^ *```", page.read_text("utf-8"))
    return [textwrap.dedent(block) for block in found]


def shell_commands(page):
    """The words of each command in the page's shell examples."""
    text = "".join(blocks(page, "sh")).replace("\\\n", " ").replace("&&", "\n")
    commands = (shlex.split(line, comments=True) for line in text.splitlines())
    return [words for words in commands if words]


def hazegen_examples():
    """Each distinct command line, less the program's name. Tutorials run as a whole instead."""
    lines = set()
    for page in set(PAGES) - set(TUTORIALS):
        for program, *words in shell_commands(page):
            if Path(program).name == "hazegen":
                lines.add(shlex.join(words))
    assert lines
    return sorted(lines)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language) and page not in TUTORIALS]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.mark.slow
@pages_with("python")
def test_python_examples_run(page, scenes, haze_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(scenes, "hazegen-demo/scenes")
    shutil.copy(haze_file, "hazegen-demo/demo.h5")
    namespace = {}
    for block in blocks(page, "python"):
        for library in re.findall(r"(?m)^(?:import|from) (lightning|torchgeo)", block):
            pytest.importorskip(library)
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.slow
@pytest.mark.parametrize("line", hazegen_examples())
def test_a_shell_example_runs(line, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name, *words = shlex.split(line)
    needs_data_or_cluster = "DATA/" in line or "--scheduler" in words
    if needs_data_or_cluster or "--help" in line:
        assert "Usage" in run(name, *words, "--help")
        return
    assert not any(word.startswith(("/", "~", "..")) for word in words), "Use relative paths."
    command = typer.main.get_command(app).commands[name]
    arguments = command.make_context(name, list(words)).params
    ExampleInputs(line, arguments, run).write()
    inputs = set(tmp_path.rglob("*"))
    sizes = [f"--{option}={size}" for option, size in SMALL.items() if option in arguments]

    printed = run(name, *words, *sizes)

    assert printed and "Skipped" not in printed
    written = [path for path in set(tmp_path.rglob("*")) - inputs if path.is_file()]
    for option in ("output", "folder", "plot", "write_look"):
        if arguments.get(option):
            assert written and Path(arguments[option]).exists()


@pages_with("sh")
def test_shell_examples_name_scripts_and_recipes_that_exist(page):
    for words in shell_commands(page):
        for word in words:
            assert not word.startswith(("scripts/", "datasets/")) or (ROOT / word).exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_exist(page):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_every_page_is_in_the_navigation():
    names = [page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]]
    assert [name for name in names if name not in (ROOT / "mkdocs.yml").read_text()] == []


@pytest.mark.slow
def test_troubleshooting_quotes_messages_that_the_code_gives():
    trees = [ast.parse(path.read_text("utf-8")) for path in ROOT.glob("hazegen/**/*.py")]
    constants = [node for tree in trees for node in ast.walk(tree) if type(node) is ast.Constant]
    strings = "\n".join(str(node.value) for node in constants)
    quotes = re.findall(r"\*\*“(.+?)”\*\*", (ROOT / "docs/troubleshooting.md").read_text("utf-8"))
    parts = [part.strip() for quote in quotes for part in quote.split("…")]
    assert parts and [part for part in parts if part not in strings] == []


def test_every_option_of_a_recipe_is_in_the_generated_reference():
    pytest.importorskip("latex2mathml", reason="it comes with the docs extra")
    reference = "".join(runpy.run_path(str(ROOT / "scripts/site/site_hooks.py"))["option_tables"]())
    # No flag sets these: hazegen records them, and the guides explain them.
    missing = [name for name in D.Recipe.model_fields if f"`{name}`" not in reference]
    assert missing == ["custom", "defaults", "target_looks"]
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert all(f"`{name}`" in manual for name in missing)


def test_each_option_of_the_reference_is_a_flag_unless_its_table_says_otherwise():
    pytest.importorskip("latex2mathml", reason="it comes with the docs extra")
    reference = "".join(runpy.run_path(str(ROOT / "scripts/site/site_hooks.py"))["option_tables"]())
    commands = typer.main.get_command(app).commands.values()
    flags = {parameter.name for command in commands for parameter in command.params}
    for table in reference.split("\n## "):
        if "not flags" not in table:
            assert set(re.findall(r"\| `(\w+)` \|", table)) <= flags


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_runs_twice_from_top_to_bottom(page, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, text = {}, page.read_text("utf-8")
    shortened = re.sub(r"--samples \d+", "--samples 30", re.sub(r"--steps \d+", "--steps 1", text))
    for language, block in re.findall(r"(?ms)^```(sh|python)\n(.*?)^```", shortened + text):
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        for line in block.splitlines() if language == "sh" else ():
            printed = run(*shlex.split(line, comments=True)[1:])
    *_, psnr, _, input_psnr, _, _mae, _rmse = printed.split("all")[1].splitlines()[0].split()
    assert float(psnr) > float(input_psnr) + 1
