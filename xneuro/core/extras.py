"""The error for a library that one of xneuro's extras installs."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module


@contextmanager
def explain_missing_extra(extra: str) -> Iterator[None]:
    """If an import in this block finds no module, say which extra installs it."""
    try:
        yield
    except ModuleNotFoundError as error:
        library = str(error.name).partition(".")[0]
        # The advice is not "pip install xneuro[...]": on PyPI, that is somebody else's package.
        raise ImportError(
            f"This needs {library}, which is not installed. Install xneuro with the `{extra}` "
            f'extra: in a clone of xneuro, run pip install ".[{extra}]"'
        ) from error


def require_extra(extra: str, *modules: str) -> None:
    """Import the modules that an extra installs, or say how to install it."""
    with explain_missing_extra(extra):
        for name in modules:
            import_module(name)
