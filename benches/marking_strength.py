"""How many of SmolLM2's marked replies are detected, by each route to the model.

    python benches/marking_strength.py PROMPTS.jsonl transformers continue turns rewrite

Temperature 0.7, m = 8, k = 10, words unit, up to 200 tokens; every reply counts, however short.
"""

import statistics
import sys
import warnings
from contextlib import ExitStack

from common import field_of
from servers import llama_server, models_folder

import bbmark
from bbmark import samplers

REPLIES = 32


def main(prompt_file: str, *routes: str) -> None:
    rows = zip(field_of(prompt_file, "prompt"), field_of(prompt_file, "category"), strict=True)
    prompts = [
        text for text, category in rows if category == "creative_writing" and len(text) < 200
    ]
    warnings.simplefilter("ignore", bbmark.WeakMarkWarning)
    for route in routes:
        scheme = bbmark.Scheme.new()
        with ExitStack() as stack:
            if route == "transformers":
                sampler = samplers.Transformers(models_folder() / "smollm2", temperature=0.7)
                marker, at_once = bbmark.Watermarker(scheme, sampler), 8
            else:
                import openai

                client = openai.OpenAI(
                    base_url=stack.enter_context(llama_server()) + "/v1", api_key="-"
                )
                sampler = samplers.OpenAIChat(client, "smollm2", temperature=0.7)
                marker, at_once = bbmark.Watermarker(scheme, sampler, mode=route), 1
            batches = (prompts[start : start + at_once] for start in range(0, REPLIES, at_once))
            replies = [reply for batch in batches for reply in marker.generate_batch(batch)]
        found = bbmark.Detector(scheme).detect_batch([reply.text for reply in replies])
        print(
            f"{route}: {(found.p_value < 0.01).sum()} of {len(replies)} with p < 0.01, "
            f"median log10 p {statistics.median(found.log10_p):.1f}, "
            f"median words {statistics.median(found.ngrams)}, "
            f"words in the missed {sorted(found.ngrams[found.p_value >= 0.01].tolist())}, "
            f"mean output tokens {statistics.mean(r.usage.output_tokens for r in replies):.0f}, "
            f"mean input tokens {statistics.mean(r.usage.input_tokens for r in replies):.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
