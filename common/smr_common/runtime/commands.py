"""What the two command lines share. Keep its imports light: `--help` waits for them."""

import functools
import gc
import inspect
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Annotated, Any, NoReturn

import typer

from smr_common import __version__
from smr_common.errors import SmrError
from smr_common.limits import PROTOCOL_VERSION, REVISION
from smr_common.option_fields import Option, Options, options_of
from smr_common.runtime.arguments import check_arguments, is_utf8, read_plainly
from smr_common.runtime.display import printable_lines

Home = Annotated[
    Path | None, typer.Option(envvar="SMR_HOME", metavar="DIR", help="The folder of keys, configuration and state.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Proxy = Annotated[
    str, typer.Option(metavar="URL", help="An HTTP CONNECT proxy, `direct` or `environment`. Default: as before.")
]
JobId = Annotated[str, typer.Argument(metavar="JOB", help="A job's id, or the start of it.")]


def _print_version(context: typer.Context, asked: bool) -> None:
    if asked:
        print(f"{context.info_name} {__version__} (protocol {PROTOCOL_VERSION}, revision {REVISION})")
        raise typer.Exit


Version = Annotated[bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")]


def new_app(description: str) -> typer.Typer:
    # Plain help starts three times as fast as rich's.
    return typer.Typer(help=description, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)


def with_options(options: type[Options]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Replace a command's `options` parameter by one flag for each option. The command gets them read."""
    declared = options_of(options)
    flags = [_flag(name, option) for name, option in declared.items()]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        own = [p.replace(kind=p.KEYWORD_ONLY) for p in inspect.signature(command).parameters.values()]
        parameters = [new for old in own for new in (flags if old.name == "options" else [old])]

        @functools.wraps(command)
        def wrapper(**given: Any) -> None:
            command(options=options.read({name: given.pop(name) for name in declared}), **given)

        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate


def _flag(name: str, option: Option) -> inspect.Parameter:
    kind = option.given_as if option.given_as in (int, float, bool) else str
    flag = typer.Option(f"--{name.replace('_', '-')}", metavar=option.metavar, help=option.help)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, flag]
    )


def home_of(given: Path | None, program: str) -> Path:
    return (given or Path.home() / ".smr" / program).expanduser()


def say(text: str) -> None:
    """Tell the person something, on standard error."""
    print(printable_lines(text), file=sys.stderr, flush=True)


def run(app: typer.Typer, name: str, quick: Mapping[str, Callable[..., None]] = MappingProxyType({})) -> None:
    """`quick` has the commands, by name, that are worth starting without the parser where that can be done."""
    # Each worker thread has a core, so BLAS must not start threads of its own. This must precede NumPy.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    arguments = sys.argv[1:]
    if "--robust" in arguments:
        at = arguments.index("--robust") + 1
        if not "".join(arguments[at : at + 1]).lower().startswith(("hc", "none")) or "~" in arguments[at]:
            arguments.insert(at, "HC1")
    if not all(map(is_utf8, arguments)):
        check_arguments(app)
        quick = {}  # The parser names the argument.
    try:
        for words, command in ((name.split(), command) for name, command in quick.items()):
            if (
                arguments[: len(words)] == words
                and (given := read_plainly(command, arguments[len(words) :])) is not None
            ):
                _call(command, given)
        app(arguments, prog_name=name)
    except SystemExit as ending:
        _leave(ending.code if isinstance(ending.code, int) else 1)
    except SmrError as error:
        say(f"Error: {error}")
    except OSError as error:
        say(f"Error: {error}. Check the path, its permissions and the free space.")
    _leave(1)


def _call(command: Callable[..., None], given: dict[str, Any]) -> NoReturn:
    """End as Typer would."""
    gc.set_threshold(10**5)  # What is imported is no garbage.
    try:
        command(**given)
    except typer.Exit as ending:
        _leave(ending.exit_code)
    except KeyboardInterrupt:
        _leave(130)
    except BrokenPipeError:
        os._exit(1)
    _leave(0)


def _leave(status: int) -> NoReturn:
    """Skip the interpreter's shutdown, which hangs in gRPC if Ctrl-C came while a call was being made."""
    try:
        sys.stdout.flush()
    except OSError as error:
        say(f"Error: the output is incomplete: {error.strerror}.")
        status = status or 1
    os._exit(status)
