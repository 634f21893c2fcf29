"""Win rates, as labelled by a model."""

import re
from collections.abc import Callable, Sequence
from random import Random
from typing import Any, TypeAlias

from bbmark.evaluate.metrics import mean

# From questions, and the most tokens an answer may have, to answers.
Ask: TypeAlias = Callable[[list[str], int], list[str]]

_LETTERS = "ABC"
_USABLE = 80.0
_CONTROL_PROMPTS = 20


class Judge:
    def __init__(self, ask: Ask, prompts: Sequence[str]) -> None:
        self._ask, self._prompts = ask, prompts

    def check(self, replies: Sequence[str]) -> dict[str, Any]:
        """A judge is of use only if it prefers a reply to the same words shuffled."""
        rng, starts = Random(0), [reply.split()[:60] for reply in replies[:_CONTROL_PROMPTS]]
        real = [" ".join(words) for words in starts]
        shuffled = [" ".join(rng.sample(words, len(words))) for words in starts]
        accuracy = self.win_rate(real, shuffled)
        return {"accuracy": accuracy, "usable": accuracy["value"] >= _USABLE}

    def win_rate(self, ours: Sequence[str], theirs: Sequence[str]) -> dict[str, float]:
        """In percent. Each pair is shown in both orders, and no answer counts as a tie."""
        first = self._pick(list(zip(ours, theirs, strict=True)))
        second = self._pick(list(zip(theirs, ours, strict=True)))
        points = {0: 50.0, None: 25.0, 1: 0.0}
        return mean([points[a] + 50 - points[b] for a, b in zip(first, second, strict=True)])

    def best(self, replies: Sequence[Sequence[str]]) -> list[str]:
        return [
            options[pick or 0] for options, pick in zip(replies, self._pick(replies), strict=True)
        ]

    def _pick(self, replies: Sequence[Sequence[str]]) -> list[int | None]:
        letters = _LETTERS[: len(replies[0])]
        questions = [
            f"Request: {prompt}\n\n"
            + "".join(
                f"Response ({letter}): {reply}\n\n"
                for letter, reply in zip(letters, options, strict=True)
            )
            + "Which response serves the request best? Answer with one letter: "
            f"{' or '.join(letters)}."
            for prompt, options in zip(self._prompts, replies, strict=False)
        ]
        found = (re.search(rf"\b[{letters}]\b", answer) for answer in self._ask(questions, 12))
        return [letters.index(match[0]) if match else None for match in found]
