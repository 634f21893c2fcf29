"""A reply, chunk by chunk."""

from collections.abc import AsyncIterator, Iterator

from bbmark.generate.reply import Chunk, Reply
from bbmark.generate.run import Run, keeping_text


class Stream:
    """Iterate with `for` or `async for`. Afterwards, `reply` is the whole."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._finished: Reply | None = None

    @property
    def reply(self) -> Reply:
        """The reply, or as much as there is. Its `finish_reason` is "error" until it is whole."""
        return self._finished or self._run.reply()

    def __iter__(self) -> Iterator[Chunk]:
        run = self._run
        with keeping_text(run):
            while not run.finish_reason:
                if chunk := run.accept(run.sampler.sample(run.request)[0]):
                    yield chunk
        yield from self._finish()

    async def __aiter__(self) -> AsyncIterator[Chunk]:
        run = self._run
        with keeping_text(run):
            while not run.finish_reason:
                if chunk := run.accept((await run.sampler.asample(run.request))[0]):
                    yield chunk
        for chunk in self._finish():
            yield chunk

    def _finish(self) -> list[Chunk]:
        self._finished = self._finished or self._run.finish()
        return [chunk] if (chunk := self._run.release()) else []
