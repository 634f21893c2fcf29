"""How many of SmolLM2's marked replies are detected, by each route to the model.

    python benches/marking_strength.py PROMPTS.jsonl transformers continue whole turns rewrite

Temperature 0.7, m = 8, k = 10, words unit, up to 200 tokens; every reply counts, however short.
Whole replies, which are for pooling, get 40 tokens.
"""

import statistics
import sys
import warnings
from random import Random

from common import field_of
from servers import client_of, llama_server, models_folder

import bbmark
from bbmark import samplers

REPLIES, LEVELS = 32, (0.01, 0.001)


def marked_replies(route: str, scheme: bbmark.Scheme, prompts: list[str]) -> list[bbmark.Reply]:
    if route == "transformers":
        local = samplers.Transformers(models_folder() / "smollm2", temperature=0.7)
        marker = bbmark.Watermarker(scheme, local)
        batches = (prompts[start : start + 8] for start in range(0, len(prompts), 8))
        return [reply for batch in batches for reply in marker.generate_batch(batch)]
    with llama_server() as address:
        chat = samplers.OpenAIChat(client_of(address), "smollm2", temperature=0.7)
        marker = bbmark.Watermarker(scheme, chat, mode=route)
        return [marker.generate(prompt, 40 if route == "whole" else 200) for prompt in prompts]


def pooling(detector: bbmark.Detector, texts: list[str]) -> None:
    rng = Random(0)
    for size in 2, 4, 6, 8, 10, 12, 16, 24:
        pools = [detector.detect_pooled(rng.sample(texts, size)).p_value for _ in range(1000)]
        shares = (f"{sum(p < level for p in pools) / 10:.0f}% below {level}" for level in LEVELS)
        print(f"  random pools of {size}: {', '.join(shares)}")


def main(prompt_file: str, *routes: str) -> None:
    rows = zip(field_of(prompt_file, "prompt"), field_of(prompt_file, "category"), strict=True)
    prompts = [text for text, kind in rows if kind == "creative_writing" and len(text) < 200]
    warnings.simplefilter("ignore", bbmark.WeakMarkWarning)
    for route in routes:
        detector = bbmark.Detector(scheme := bbmark.Scheme.new())
        replies = marked_replies(route, scheme, prompts[:REPLIES])
        found = detector.detect_batch(texts := [reply.text for reply in replies])
        print(
            f"{route}: {(found.p_value < 0.01).sum()} of {len(replies)} with p < 0.01, "
            f"median log10 p {statistics.median(found.log10_p):.1f}, "
            f"median words {statistics.median(found.ngrams)}, "
            f"mean output tokens {statistics.mean(r.usage.output_tokens for r in replies):.0f}, "
            f"mean input tokens {statistics.mean(r.usage.input_tokens for r in replies):.0f}",
            flush=True,
        )
        if route == "whole":
            pooling(detector, texts)


if __name__ == "__main__":
    main(*sys.argv[1:])
