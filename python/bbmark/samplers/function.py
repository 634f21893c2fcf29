"""The simplest sampler: a function `(prompt, reply_so_far, max_tokens) -> next piece`."""

import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any

from bbmark.errors import SamplerError
from bbmark.samplers.loop import gather, run_blocking
from bbmark.samplers.protocol import Candidate, Request, Sampler


class FunctionSampler(Sampler):
    """Pieces are text, or ids if `with_ids`. An empty piece ends the reply."""

    def __init__(self, function: Callable[[Any, Any, int], Any], *, with_ids: bool) -> None:
        self._function = function
        self._with_ids = with_ids
        self._is_async = inspect.iscoroutinefunction(function)

    def sample(self, request: Request) -> Sequence[Candidate]:
        if self._is_async:
            return run_blocking(self.asample(request))
        request.meter.require(request.count, request.count * request.max_tokens)
        return [self._candidate(self._call(request), request) for _ in range(request.count)]

    async def asample(self, request: Request) -> Sequence[Candidate]:
        if not self._is_async:
            return await super().asample(request)
        request.meter.require(request.count, request.count * request.max_tokens)
        pieces = await gather(self._call(request) for _ in range(request.count))
        return [self._candidate(piece, request) for piece in pieces]

    def _call(self, request: Request) -> Any:
        request.meter.record(calls=1)
        so_far = request.token_ids if self._with_ids else request.text
        return self._function(request.prompt, so_far, request.max_tokens)

    def _candidate(self, piece: Any, request: Request) -> Candidate:
        if self._with_ids and not isinstance(piece, str | bytes):
            try:
                ids = tuple(map(operator.index, piece))
            except TypeError:
                raise SamplerError(f"the sampler returned {piece!r:.80}, not ids") from None
            if len(ids) > request.remaining > 0:
                ids = ids[: request.remaining]
            candidate = Candidate(token_ids=ids, ended=not ids)
        elif not self._with_ids and isinstance(piece, str):
            candidate = Candidate(piece, ended=not piece)
        else:
            wanted = "ids" if self._with_ids else "text"
            raise SamplerError(
                f"this key's unit needs {wanted}, but the sampler returned {piece!r:.80}"
            )
        request.meter.record(output_tokens=candidate.length(request.max_tokens))
        return candidate
