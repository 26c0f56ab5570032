"""The `xneuro` command. Each subcommand is the function `command` of the module of its name."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

import xneuro
from xneuro.cli.flags import FLAGS
from xneuro.cli.terminal import BAD_INPUT, complain
from xneuro.core.errors import DataWarning

_COMMANDS = ("demo", "info", "convert", "export", "plot", "view", "unravel", "sync", "sleep")


def _print_version(asked: bool) -> None:
    if asked:
        print(xneuro.__version__)
        raise typer.Exit


def _before_command(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Inspect, convert and plot neuroscience recordings, on disk or in the cloud."""
    # The docstring is the help text. The flags are noted so that messages can name them.
    group: Any = context.command
    command = group.get_command(context, context.invoked_subcommand)
    flags = {}
    for parameter in command.params:
        flag = max(parameter.opts, key=len)
        if flag.startswith("--"):
            flags[parameter.name] = flag
    FLAGS.set(flags)


def _build_app(arguments: Sequence[str]) -> typer.Typer:
    """The application. If `arguments` name a command, the others are not even imported."""
    named = [name for name in arguments[:1] if name in _COMMANDS]
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback(epilog="Start with: xneuro demo")(_before_command)
    for name in named or _COMMANDS:
        module = import_module(f"xneuro.cli.{name}")
        examples = "\n\n".join(["Examples:", *module.EXAMPLES])
        app.command(name, epilog=examples)(module.command)
    return app


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    complain("warning", message)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
    with warnings.catch_warnings():
        warnings.simplefilter("default", DataWarning)
        warnings.showwarning = _show_warning
        try:
            _build_app(arguments)(arguments, prog_name="xneuro")
        except SystemExit as stop:
            if isinstance(stop.code, int):
                return stop.code
            return int(stop.code is not None)
        except BAD_INPUT as error:
            if os.environ.get("XNEURO_TRACEBACK"):
                raise
            complain("error", error)
            return 1
        finally:
            FLAGS.set({})
    return 0
