"""Adds the pages of the site that are not written in docs/, so that nothing is written twice.

They come from the Markdown files in the project's root, the notebooks and the docstrings. All pages
link to one another by their places in the repository, which works when they are read as plain
Markdown. Here those links are changed to places in the site.
"""

import base64
import json
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]

PAGE_OF_SOURCE = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
} | {
    f"notebooks/{path.name}": f"tutorials/{path.stem}.md" for path in ROOT.glob("notebooks/*.ipynb")
}
SOURCE_OF_PAGE = {page: source for source, page in PAGE_OF_SOURCE.items()}

# Code is matched too, so that what looks like a link inside it stays as it is.
CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|\]\((?!https?:)(?P<target>[^)#\s]+)", re.S)

FUNCTIONS_INTRODUCTION = """# Functions

A function whose first argument is an xarray object is also a method of the `.neuro` accessor:
`lfp.neuro.bandpass(6, 10)` is `xneuro.bandpass(lfp, 6, 10)`.
"""
ENGINES_INTRODUCTION = """# Engines

Pass an engine's options as keywords to `open_dataset` or `open_datatree`, of xneuro or of xarray.
Each engine also takes the [common options](../data-model.md#options-of-every-engine).
"""
SIMULATORS_INTRODUCTION = """# Simulators

The functions of `xneuro.synthetic` write simulated recordings in the vendors' formats.
"""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the generated pages and their figures."""
    contents: dict[str, str | bytes] = dict(write_reference())
    for source, page in PAGE_OF_SOURCE.items():
        if source.endswith(".ipynb"):
            contents.update(convert_notebook(ROOT / source, page))
        else:
            contents[page] = (ROOT / source).read_text("utf-8")
    for place, content in contents.items():
        files.append(File.generated(config, place, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Change links between files of the repository into links between pages of the site."""
    place = page.file.src_uri
    source = SOURCE_OF_PAGE.get(place, f"docs/{place}")

    def move_link(match: re.Match[str]) -> str:
        if match["target"] is None:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), match["target"]))
        in_site = PAGE_OF_SOURCE.get(target, target.removeprefix("docs/"))
        return "](" + posixpath.relpath(in_site, posixpath.dirname(place) or ".")

    return CODE_OR_LINK.sub(move_link, markdown)


def convert_notebook(path: Path, page: str) -> dict[str, str | bytes]:
    """A notebook as a Markdown page with its stored outputs, and a file for each figure."""
    contents: dict[str, str | bytes] = {}
    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(source)
            continue
        parts.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            data = output.get("data", {})
            if "image/png" in data:
                number = len(contents) + 1
                figure = f"tutorials/{path.stem}_{number}.png"
                contents[figure] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"![Figure {number}](../docs/{figure})")
            else:
                text = "".join(output.get("text") or data["text/plain"])
                parts.append(f"```text\n{text.rstrip()}\n```")
    parts.append(f"To run this tutorial, open `notebooks/{path.name}` in Jupyter.")
    contents[page] = "\n\n".join(parts)
    return contents


def write_reference() -> Iterator[tuple[str, str]]:
    """The pages of the API reference. mkdocstrings replaces each `:::` line with a docstring."""
    package = griffe.load("xneuro", search_paths=[ROOT], allow_inspection=False)
    public = [package[name] for name in sorted(read_public_names())]
    functions = [request_entry(item.path) for item in public if item.is_function]
    classes = [request_entry(item.path) for item in public if item.is_class]
    functions.append(request_entry("xneuro.plot.plot", heading=".neuro.plot"))
    functions.append(request_entry("xneuro.viewer.view", heading=".neuro.view"))
    simulators = [
        request_entry(f"xneuro.synthetic.{name}") for name in package["synthetic"].exports
    ]

    engines = []
    for name, engine in package["backends"].classes.items():
        if name.endswith("Backend") and name != "FormatBackend":
            heading = name.removesuffix("Backend").lower()
            engines.append(request_entry(engine.path, heading=heading, members=False))

    yield "api/functions.md", "\n".join([FUNCTIONS_INTRODUCTION, *functions])
    yield "api/classes.md", "\n".join(["# Classes\n", *classes])
    yield "api/engines.md", "\n".join([ENGINES_INTRODUCTION, *engines])
    yield "api/simulators.md", "\n".join([SIMULATORS_INTRODUCTION, *simulators])


def read_public_names() -> list[str]:
    """The names that the package's stub exports."""
    stub = (ROOT / "xneuro" / "__init__.pyi").read_text("utf-8")
    return re.findall(r"^from .* as (\w+)$", stub, re.M)


def request_entry(path: str, heading: str | None = None, **options: object) -> str:
    """The lines that ask mkdocstrings for one entry of the reference."""
    if heading is not None:
        options |= {"heading": heading, "toc_label": heading}
    return f"::: {path}\n    options: {json.dumps(options)}\n"
