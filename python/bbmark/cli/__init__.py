"""The `bbmark` command. Results go to stdout; progress, warnings and errors to stderr."""

import os
import sys
import warnings
from typing import Any

import click

import bbmark
from bbmark.cli import demo, detect, evaluate, generate, keys, plan, scan, serve
from bbmark.cli.common import Failure, note
from bbmark.errors import BbmarkError


class _Commands(click.Group):
    """Turns what can go wrong for a user into one line."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        warnings.showwarning = lambda message, *_: note(f"Warning: {message}")
        # In KiB. pyarrow's allocator would reserve 1 GiB at once, which a memory cap counts.
        os.environ.setdefault("MIMALLOC_ARENA_RESERVE", "65536")
        try:
            return super().main(*arguments, **options)
        except (BbmarkError, OSError, MemoryError) as error:
            failure = Failure(_describe(error))
            failure.show()
            sys.exit(failure.exit_code)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno and error.filename:
        return f"{error.filename}: {os.strerror(error.errno)}"
    return "there is not enough memory" if isinstance(error, MemoryError) else str(error)


def _show_version(context: click.Context, _: object, asked: bool) -> None:
    if asked:
        from bbmark.backend import choose_backend

        backend = choose_backend()
        click.echo(f"bbmark {bbmark.__version__} ({backend.name} backend, {backend.kernel} kernel)")
        context.exit()


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version, backend and kernel.",
)
def main() -> None:
    """Watermark a language model's text, and find the mark again."""


for _command in (
    demo.demo,
    keys.keygen,
    keys.rotate,
    keys.import_key,
    generate.generate,
    generate.rewrite,
    detect.detect,
    scan.scan,
    scan.background,
    serve.serve,
    plan.plan,
    evaluate.evaluate,
):
    main.add_command(_command)
