"""The command line. Each command has a module with `configure` and `run`, and loads torch only when it runs."""

import argparse
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from ..common.text import printable
from . import _flags, _loading, capacity, evaluate, export, fit, predict, sweep, train

_PROGRAM = "sparse-perceptron"
_MODULES = (fit, train, predict, evaluate, export, sweep, capacity)
_COMMANDS = {command.__name__.rpartition(".")[2]: command for command in _MODULES}
_USER_MISTAKE = 2
_SIGNALLED = 128
# Importing torch and Numba makes millions of objects that never die, and the collector would walk them again and again.
_RARE_COLLECTIONS = 2_000_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


class _Terminated(KeyboardInterrupt):
    pass


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without `arguments`, it takes those of the process, and owns it."""
    if arguments is not None:
        with _loading.threads_restored():
            return _run(arguments)
    gc.set_threshold(_RARE_COLLECTIONS)
    signal.signal(signal.SIGTERM, _terminate)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    status = _run(sys.argv[1:])
    if status > _SIGNALLED:  # do not wait for a thread that is still compiling
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()  # spares the collection at exit
    return status


def _run(arguments: Sequence[str]) -> int:
    parser = _Parser(prog=_PROGRAM, description="Sparse online learning with constrained perceptrons.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        # No abbreviations: a later flag would change what they mean.
        module.configure(commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            options = parser.parse_args(arguments)
            _COMMANDS[options.command].run(options)
        if sys.stdout is not None:  # None if the shell has closed it
            sys.stdout.flush()
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _SIGNALLED + 13
    except (ValueError, OSError, MemoryError, RuntimeError) as error:
        if (reason := _reason(error)) is None:
            raise
        print(f"{_PROGRAM}: error: {printable(' '.join(reason.splitlines()))}{_notes(error)}", file=sys.stderr)
        return _USER_MISTAKE
    except KeyboardInterrupt as interrupt:
        print(f"{_PROGRAM}: interrupted{_notes(interrupt)}", file=sys.stderr)
        return _SIGNALLED + (signal.SIGTERM if isinstance(interrupt, _Terminated) else signal.SIGINT)
    return 0


def _reason(error: Exception) -> str | None:
    """None for what no user can mend."""
    if isinstance(error, MemoryError):
        return f"out of memory; use less data or fewer perceptrons. {error}"
    if isinstance(error, RuntimeError):
        from ..common.devices import is_out_of_memory

        if not is_out_of_memory(error):
            return None
        if "DefaultCPUAllocator" in str(error) or "bad_alloc" in str(error):
            return "out of memory; use less data or fewer perceptrons"
        return "the GPU is out of memory; use less data or fewer perceptrons, or --device cpu"
    return _flags.spelled(str(error))


def _notes(error: BaseException) -> str:
    return "".join(f"; {printable(note)}" for note in getattr(error, "__notes__", ()))


def _terminate(*_: object) -> NoReturn:
    raise _Terminated


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"note: {printable(_flags.spelled(str(message)))}", file=sys.stderr)
