"""The examples in the README, the manual and the docstrings all run, and say enough."""

import doctest
import inspect
import re
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import pytest

import xneuro
import xneuro.synthetic
from xneuro.backends import FormatBackend

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [
    README,
    ROOT / "CHANGELOG.md",
    ROOT / "CONTRIBUTING.md",
    *sorted(ROOT.glob("docs/**/*.md")),
]
PUBLIC = [(module, name) for module in (xneuro, xneuro.synthetic) for name in module.__all__]
FUNCTIONS = [item for module, name in PUBLIC if inspect.isfunction(item := getattr(module, name))]
ENGINES = [
    engine for engine in FormatBackend.__subclasses__() if engine.__module__ == "xneuro.backends"
]

UNIT = r"second|minute|hour|Hz|degree|cm|metre|frame|fraction|percent|per million|unit|As for"
WITHOUT_UNIT = {"idle", "gain_trim"}


def read_section(item, title):
    """The entries of one section of a numpy-style docstring, as a description for each name."""
    text = inspect.cleandoc(item.__doc__).partition(f"{title}\n{'-' * len(title)}\n")[2]
    text = re.split(r"^\w+\n-+$", text, flags=re.M)[0]
    entries = {}
    for heading, description in re.findall(r"^(\S.*)\n((?: .*\n?|\n)*)", text, re.M):
        for name in heading.partition(" : ")[0].split(", "):
            entries[name.lstrip("*")] = " ".join(description.split())
    return entries


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture
def execute(tmp_path, monkeypatch):
    """Run pieces of code in one namespace, in an empty folder. Gives the names that they made."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def execute(pieces, origin):
        namespace = {}
        for number, piece in enumerate(pieces, 1):
            exec(compile(piece, f"{origin.name}, example {number}", "exec"), namespace)
        return set(namespace) - {"__builtins__"}

    yield execute
    import_module("matplotlib.pyplot").close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem
)
def test_examples_run(page, execute, capsys):
    assert execute(examples(page), page)
    printed = capsys.readouterr().out
    for shown in re.findall(r"^```\n\n```text\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        assert shown in printed


def test_links_lead_somewhere_and_every_page_is_listed():
    linked = set()
    for page in PAGES:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
        targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
        linked |= {(page.parent / target).resolve() for target in targets}
    assert [path for path in linked if not path.exists()] == []
    assert {*PAGES, *ROOT.glob("notebooks/*.ipynb")} - linked <= {README}


@pytest.mark.parametrize(("module", "name"), PUBLIC, ids=[name for _, name in PUBLIC])
def test_public_names_are_documented(module, name, execute):
    item = getattr(module, name)
    own = vars(item) if inspect.isclass(item) else {}
    members = [getattr(item, key) for key in own if not key.startswith("_")]
    assert all(inspect.getdoc(thing) for thing in (item, *filter(callable, members)))
    assert any(name in page.read_text("utf-8") for page in PAGES)
    examples = doctest.DocTestParser().get_doctest(item.__doc__, {name: item}, name, name, 0)
    assert not doctest.DocTestRunner().run(examples).failed


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_functions_describe_their_parameters_and_result(function):
    signature = inspect.signature(function)
    described = read_section(function, "Parameters")
    assert set(described) == set(signature.parameters)
    assert all(described.values())
    for name, parameter in signature.parameters.items():
        if "float" in str(parameter.annotation) and name not in WITHOUT_UNIT:
            assert re.search(UNIT, described[name], re.I), f"{name} needs a unit"

    if signature.return_annotation not in (None, "None"):
        results = read_section(function, "Returns")
        assert results
        assert all(results.values()), "give the type on one line, and an indented description"
    assert doctest.DocTestParser().get_examples(function.__doc__)


@pytest.mark.parametrize("engine", ENGINES, ids=lambda engine: engine.__name__)
def test_engines_describe_their_options(engine):
    assert engine.__doc__
    _source, *options = inspect.signature(import_module(engine.module).describe).parameters
    described = read_section(engine, "Parameters")
    assert set(described) - {"identifying"} == set(options) - {"identifying"}
    assert all(described.values())


def test_the_simulators_need_no_import_of_their_own():
    code = "import xneuro; print(xneuro.synthetic.axona_trial.__name__)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.strip() == "axona_trial"
