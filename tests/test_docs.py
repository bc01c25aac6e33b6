"""The examples in the README and docs/ run, the links lead somewhere, and the references match the code.

A page's blocks run in order, in a folder that holds a copy of examples/:
- a `python` block, in one namespace for the page;
- each `jaxprune ...` line of an `sh` block, unless it has a placeholder or reads a file that is not there;
- a block whose fence names a file, such as ```pomdp camera.POMDP, is saved under that name.
"""

import dataclasses
import inspect
import json
import os
import re
import shlex
import shutil
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from command_support import ROOT, run

import jaxprune
from jaxprune.cli import main, pomdp_solve
from jaxprune.cli.options.parser import build_parser
from jaxprune.cli.pomdp_solve.flags import HONOURED, IGNORED

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = {"jaxprune": main, "jaxprune-pomdp-solve": pomdp_solve}
FENCE = re.compile(r"^```(\w*) ?(\S*)\n(.*?)^```$", re.M | re.S)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def text_of(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def runnable_commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        if not re.match(r"(\.venv/bin/)?jaxprune(-pomdp-solve)? ", line) or re.search(r"[$|&<>]", line):
            continue
        program, *words = shlex.split(line, comments=True)
        inputs = words[1 : 3 if words[0] in ("evaluate", "simulate", "verify") else 2]
        needs_more = {"--distributed", "--coordinator", "gpu"} & set(words)
        if inputs and all(map(os.path.exists, inputs)) and not needs_more:
            yield COMMANDS[os.path.basename(program)], words


@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, namespace, commands = page.read_text(encoding="utf-8"), {"__name__": "__main__"}, 0
    for block in FENCE.finditer(text):
        language, file_name, code = block.groups()
        if file_name:
            Path(file_name).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile("\n" * text.count("\n", 0, block.start(3)) + code, page, "exec"), namespace)
        elif language == "sh":
            for command, words in runnable_commands(code):
                outcome = run(*words, command=command)
                assert outcome.status in ([0, 3] if "--time-limit" in words else [0]), (words, outcome.err)
                commands += 1
    if page.name in ("README.md", "tutorial.md", "solving.md", "command-line.md", "pomdp-solve.md"):
        assert commands == sum(
            len(re.findall("^jaxprune", code, re.M)) for kind, _, code in FENCE.findall(text) if kind == "sh"
        )


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text(encoding="utf-8")), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_relative_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_every_option_is_documented():
    commands = next(action for action in build_parser()._actions if action.dest == "command").choices.values()
    options = {option for command in commands for action in command._actions for option in action.option_strings}
    documented = set(re.findall(r"`(--?[a-z-]+)", text_of("command-line.md")))
    assert documented == options - {"-h", "--help"}
    assert set(re.findall(r"`-(\w+)", text_of("pomdp-solve.md"))) == {*HONOURED, *IGNORED, "h", "name"}


@pytest.mark.parametrize(
    "line",
    [
        "solve MODEL --scope start --tolerance 1",
        "solve MODEL --horizon 3 --checkpoint run.checkpoint",
        "solve MODEL --horizon 2 --budget table.npy=1",
        "evaluate MODEL run.alpha",
        "simulate MODEL run.alpha --episodes 2",
        "verify MODEL run.alpha --previous run.alpha1",
        "controller MODEL --nodes 1",
        "prune sets.npy",
    ],
)
def test_every_json_key_is_documented(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "vineyard.POMDP", "MODEL")
    np.save("sets.npy", [np.eye(2), np.ones((2, 2))])
    np.save("table.npy", np.eye(4, 3))
    run("solve", "MODEL", "--horizon", "2", "-o", "run", "--checkpoint", "run.checkpoint")
    command, *words = line.split()
    page, heading = ("python.md", "### Verification") if command == "verify" else ("command-line.md", f"## {command}")
    assert set(json.loads(run(command, *words, "--json").out)) <= names_under(heading, page)


def names_under(heading, page):
    section = re.search(rf"^{heading}\n(.*?)(?=^#|\Z)", text_of(page), re.M | re.S)
    assert section, heading
    return set(re.findall(r"`(\w+)`", section[1]))


def test_the_map_of_the_paper_names_real_files():
    paths = re.findall(r"`(\w+/[\w/.]+)`", text_of("how-it-works.md"))
    assert paths and [path for path in paths if not (ROOT / "jaxprune" / path).exists()] == []


def public_objects():
    """Every public function and class, by the name that the reference gives it."""
    found = {name: getattr(jaxprune, name) for name in jaxprune.__all__}
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            del found[name]
            found |= {f"{name}.{member}": getattr(module, member) for member in module.__all__}
    formats = import_module("jaxprune.formats")
    return found | {f"formats.{name}": getattr(formats, name) for name in formats.__all__ if name not in found}


def signature_of(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"]
    return str(inspect.Signature(plain)).replace("'", '"')


def documented_signatures():
    blocks = "".join(code for language, _, code in FENCE.findall(text_of("python.md")) if language == "text")
    return {
        name: " ".join(text.split()) for name, text in re.findall(r"^([\w.]+)(\(.*?\))(?= ->|$)", blocks, re.M | re.S)
    }


def test_reference_gives_the_real_signatures():
    real = {}
    for name, item in public_objects().items():
        if inspect.isfunction(item) or name in ("POMDP", "Agent", "Policy"):
            real[name] = signature_of(item)
        if name in ("POMDP", "Solution", "Controller", "Mixture", "Agent"):
            methods = inspect.getmembers(item, inspect.isfunction)
            real |= {f"{name}.{method}": signature_of(function) for method, function in methods if method[0] != "_"}
    assert documented_signatures() == real


def test_reference_names_every_class_and_field():
    reference = text_of("python.md")
    for name, item in public_objects().items():
        if dataclasses.is_dataclass(item) or hasattr(item, "_fields"):
            members = {*getattr(item, "__dataclass_fields__", ()), *dir(item)}
            public = {member for member in members if member[0] != "_" and not callable(getattr(item, member, None))}
            assert public <= names_under(f"### {name}", "python.md"), name
        elif inspect.isclass(item):
            assert re.search(rf"`{name}`|^### {name}$", reference, re.M), name
