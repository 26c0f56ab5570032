"""The viewer in Jupyter. It uses the widget's own messages, and opens no port."""

import re
from typing import Any

import anywidget

from xneuro.viewer import PAGE_FOLDER
from xneuro.viewer.answers import answer
from xneuro.viewer.contents import ViewerContents

_MODULES = (
    "format",
    "client",
    "state",
    "scales",
    "marks",
    "pixels",
    "traces",
    "controls",
    "viewer",
    "widget",
)
_IMPORT = re.compile(r'^import [^;]* from "\./\w+\.js";$', re.MULTILINE)


def _join_modules() -> str:
    """The page's modules as one, since anywidget cannot follow their imports."""
    sources = [(PAGE_FOLDER / f"{name}.js").read_text("utf-8") for name in _MODULES]
    return _IMPORT.sub("", "\n".join(sources))


class Viewer(anywidget.AnyWidget):
    """Answers the page's requests. No samples are kept in the widget's state."""

    _esm = _join_modules()
    _css = (PAGE_FOLDER / "viewer.css").read_text("utf-8")

    def __init__(self, contents: ViewerContents, height: int) -> None:
        super().__init__(layout={"height": f"{height}px"})
        self._contents = contents
        self.on_msg(self._reply)

    def _reply(self, widget: Any, message: Any, buffers: Any) -> None:
        self.send({"id": message["id"]}, [answer(self._contents, message["request"])])
