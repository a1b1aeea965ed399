"""--help is short, --help-all is complete, and both read well in 80 columns."""

import ast
import re
import shlex
from pathlib import Path

import pytest
import typer

import hazegen
from hazegen import datasets as D
from hazegen.cli.app import app

COMMANDS = typer.main.get_command(app).commands
HELP_FLAGS = {"--help", "--help-all"}
FLAG = re.compile(r"(?<![\w-])--[a-z][\w-]*")
every_command = pytest.mark.parametrize("name", COMMANDS)


@pytest.fixture(autouse=True)
def terminal_of_80_columns(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def flags_of(name):
    options = [each for each in COMMANDS[name].params if each.param_type_name == "option"]
    return {flag for each in options for flag in (*each.opts, *each.secondary_opts)} | HELP_FLAGS


def entries(text):
    """The text of each flag's entry, by its first name."""
    found = re.findall(r"(?m)^  (--[\w-]+)(.*(?:\n {4,}.*)*)", text)
    return {flag: " ".join(rest.split()) for flag, rest in found}


@pytest.mark.parametrize("words", [[], *([name] for name in COMMANDS)], ids="".join)
def test_help_fits_in_70_lines_of_80_columns(words, run):
    assert len(run(*words, "--help").splitlines()) <= 70
    for flag in HELP_FLAGS:
        assert max(map(len, run(*words, flag).splitlines())) <= 80


@every_command
def test_help_all_shows_every_flag_whole_and_no_other(name, run):
    shown = run(name, "--help-all")
    assert set(FLAG.findall(shown)) == flags_of(name) - {"-k"}
    assert "None" not in shown and "<" not in shown  # No value lacks a name, or shows a type.
    assert shown.startswith(run(name, "--help").rstrip())


@every_command
def test_no_flag_shows_two_defaults(name, run):
    shown = run(name, "--help-all")
    for flag, text in entries(shown).items():
        assert len(re.findall(r"(?i)\bdefault\b", text)) <= 1, flag
    headings = re.findall(r"(?m)^\S.*:$", shown)
    assert [heading for heading in headings if "default" in heading] == []


def test_the_looks_shown_are_those_that_a_dataset_gets(run):
    looks = D.Recipe(degradation="speckle").transform().looks
    assert repr(looks) == "OneOf(1.0, 2.0, 4.0)"
    assert entries(run("generate", "--help-all"))["--looks"].endswith("Default: 1,2,4.")
    assert entries(run("speckle", "--help"))["--looks"].endswith("Default: 1.")


@every_command
def test_the_one_example_parses_and_uses_only_flags_that_are_shown(name, run):
    shown = run(name, "--help")
    (example,) = re.findall(r"(?m)^  hazegen .*", shown)
    _, command, *words = shlex.split(example)
    assert command == name
    COMMANDS[name].make_context(name, words)
    assert set(FLAG.findall(example)) <= set(entries(shown))


@pytest.mark.slow
def test_the_program_names_the_first_command_and_lists_all(run):
    shown = run("--help")
    assert re.findall(r"(?m)^  hazegen .*", shown) == ["  hazegen demo"]
    assert [name for name in COMMANDS if f"\n  {name} " not in shown] == []
    everything = run("--help-all")
    assert [name for name in COMMANDS if run(name, "--help-all") not in everything + "\n"] == []


def test_a_mistake_shows_the_same_usage_and_points_to_the_help(run):
    printed = run("generate", "--sampls", 3, status=2)
    assert printed.splitlines()[0] == run("generate", "--help").splitlines()[0]
    assert "hazegen generate --help" in printed and "--samples" in printed


@pytest.mark.slow
def test_messages_name_only_flags_that_exist():
    known = set().union(*map(flags_of, COMMANDS)) | {"--version", "--cpus"}  # The last is Docker's.
    for path in Path(hazegen.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                assert set(FLAG.findall(node.value)) <= known, (path.name, node.lineno)
