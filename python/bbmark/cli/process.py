"""How every command meets its process: arguments, streams, signals and the exit status."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click

from bbmark.cli.common import KEY_VARIABLE, Failure, note
from bbmark.errors import BbmarkError
from bbmark.support.secrets import holds_key_file, is_json_text, scrubbed

# As a shell reports them: 128 and the signal's number.
INTERRUPTED = 130
_PIPE_CLOSED = 141


class Commands(click.Group):
    """Turns what can go wrong for a user into one line and an exit status."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        warnings.showwarning = lambda message, *_: note(f"Warning: {message}")
        # In KiB. pyarrow's allocator would reserve 1 GiB at once, which a memory cap counts.
        os.environ.setdefault("MIMALLOC_ARENA_RESERVE", "65536")
        # Python would spend a sixth of a short command's time collecting garbage as it exits.
        atexit.register(gc.freeze)
        _let_stdout_take_any_text()
        # click would expand $ and * in prompts too. Commands that take globs expand their own.
        options["windows_expand_args"] = False
        return super().main(*arguments, **options)

    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        # Joined, because an unquoted $(cat key.json) arrives as many arguments.
        if holds_key_file(" ".join(arguments)):
            raise Failure(
                "the command line holds a key file's content, where other users of this machine "
                f"can see it; give the file's path, or put its content in {KEY_VARIABLE}"
            )
        with _ending_plainly():
            return super().parse_args(context, arguments)

    def invoke(self, context: click.Context) -> Any:
        with _ending_plainly():
            return super().invoke(context)


def _let_stdout_take_any_text() -> None:
    """A pipe on Windows has a code page, which most of the world's text does not fit."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


@contextmanager
def _ending_plainly() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        _discard_output()
        sys.exit(_PIPE_CLOSED)
    except KeyboardInterrupt as interruption:
        note(_with_notes("\nInterrupted.", interruption))
        sys.exit(INTERRUPTED)
    except click.UsageError as error:
        # These quote the argument at fault.
        if (harmless := scrubbed(error.format_message())) != error.format_message():
            raise click.UsageError(harmless, error.ctx) from None
        raise
    except (BbmarkError, OSError, MemoryError) as error:
        raise Failure(_with_notes(_describe(error), error)) from None


def _discard_output() -> None:
    """Python flushes both streams as it exits, and would complain of the pipe again."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        for stream in sys.stdout, sys.stderr:
            os.dup2(nowhere.fileno(), stream.fileno())


def _with_notes(message: str, error: BaseException) -> str:
    return "\n".join([message, *getattr(error, "__notes__", [])])


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    if not (isinstance(error, OSError) and error.errno and error.filename):
        return str(error)
    if is_json_text(str(error.filename)):
        return "JSON was given where the path of a file belongs"
    return f"{error.filename}: {os.strerror(error.errno)}"
