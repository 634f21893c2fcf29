"""What marking adds to transformers' own `generate`, on SmolLM2.

python benches/marking_cost.py
"""

import time
import warnings

from common import best_seconds
from servers import models_folder

import bbmark
from bbmark.samplers import Transformers

PROMPT = "Write a story about a lighthouse."
TOKENS = 200
SETTINGS = {"temperature": 0.7, "min_new_tokens": 200}


class Timed:
    """Adds up the time inside a watermarking config's processor, which is all that it adds."""

    def __init__(self, config: bbmark.WatermarkingConfig) -> None:
        self.config, self.validate, self.seconds = config, config.validate, 0.0

    def construct_processor(self, *arguments: object) -> "Timed":
        self.processor = self.config.construct_processor(*arguments)
        return self

    def __call__(self, *arguments: object) -> object:
        start = time.perf_counter()
        scores = self.processor(*arguments)
        self.seconds += time.perf_counter() - start
        return scores


def main() -> None:
    warnings.simplefilter("ignore", bbmark.WeakMarkWarning)
    folder = models_folder() / "smollm2"
    sampler = Transformers(folder, **SETTINGS)
    model, tokenizer = sampler.model, sampler.tokenizer
    inputs = tokenizer.apply_chat_template(
        [{"role": "user", "content": PROMPT}], add_generation_prompt=True, return_tensors="pt"
    )

    def generate(rows: int, **options: object) -> float:
        return best_seconds(
            lambda: model.generate(
                **inputs,
                do_sample=True,
                max_new_tokens=TOKENS,
                num_return_sequences=rows,
                **SETTINGS,
                **options,
            ),
            1,
        )

    marker = bbmark.Watermarker(bbmark.Scheme.new(), sampler, 8, 10)
    pairs = [
        (generate(8), best_seconds(lambda: marker.generate(PROMPT, TOKENS), 1)) for _ in range(2)
    ]
    plain, marked = map(min, zip(*pairs, strict=True))
    print(f"black-box, m = 8, k = 10: {marked / plain:.2f} times a plain generate of 8")

    for unit, rows, top_k in (
        ("words", 1, 50),
        ("words", 8, 50),
        ("words", 1, 0),
        (folder, 1, 50),
        ("ids", 1, 50),
    ):
        timed = Timed(bbmark.WatermarkingConfig(bbmark.Scheme.new(unit=unit), tokenizer, 1024))
        seconds = generate(rows, watermarking_config=timed, top_k=top_k)
        name = unit if isinstance(unit, str) else "tokenizer"
        print(
            f"white-box, m = 1024, {name}, batch {rows}, top_k {top_k}: adds "
            f"{timed.seconds / (seconds - timed.seconds):.1%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
