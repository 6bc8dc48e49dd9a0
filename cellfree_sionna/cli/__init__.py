"""The command `cellfree`. Each command imports what it needs only when it runs."""

import errno
import io
import os
import sys
import warnings

import typer

from ..errors import ClusterError, InputError
from . import compare, merge, plot, reproduce, run, scenario

app = typer.Typer(
    help="Link-level simulation of cell-free massive MIMO.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (run.run, plot.plot, compare.compare, merge.merge, reproduce.reproduce, scenario.scenario):
    app.command()(_command)


_shown: set[str] = set()


def main() -> None:
    """Exit status 2 is bad input, 1 a failure of the machine, and 130 an interruption."""
    warnings.showwarning = _show_warning
    # Arrow's own allocator holds on to much of what a large study's files needed while they were read.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name or a path may hold letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="cellfree")
    except InputError as error:
        _leave(f"Error: {error}", 2)
    except ClusterError as error:
        _leave(f"Error: {error}", 1)
    except MemoryError:
        _leave("Error: out of memory. Stored trials are safe.", 1)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            _leave(
                f"Error: {error.strerror}. Stored trials are safe: make room, and run this command again.", 1
            )
        _leave(f"Error: {str(error) or type(error).__name__}", 2 if error.filename else 1)
    except SystemExit as end:
        if end.code != 130:
            raise
        resumes = " Finished trials are stored, and the same command resumes."
        print("Interrupted." + resumes * (sys.argv[1] in ("run", "reproduce")), file=sys.stderr, flush=True)
        # Trials in progress are not waited for.
        os._exit(130)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Once, and as one line."""
    if (line := " ".join(str(message).split())) not in _shown:
        _shown.add(line)
        print(f"Warning: {line}", file=sys.stderr)


def _leave(message: str, status: int) -> None:
    print(message, file=sys.stderr)
    sys.exit(status)
