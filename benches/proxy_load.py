"""100 concurrent streams through `bbmark serve`, against a loopback mock with a fixed delay.

python benches/proxy_load.py
"""

import asyncio
import statistics
import tempfile
import time
from pathlib import Path

import openai
from common import resident_megabytes
from mock_api import babbling, mock_api
from servers import proxy

from bbmark import Detector, Scheme

DELAY, STEPS, ROUNDS = 0.5, 10, 5


def tagging(request: dict) -> object:
    """Ends every chunk with the prompt, so that a chunk in the wrong reply shows."""
    time.sleep(DELAY)
    response = babbling(request)
    for choice in response.body["choices"]:
        choice["message"]["content"] += f" {request['messages'][0]['content']}"
    return response


async def one_stream(client: openai.AsyncOpenAI, tag: str) -> tuple[str, float]:
    start = time.perf_counter()
    stream = await client.chat.completions.create(
        model="mock",
        messages=[{"role": "user", "content": tag}],
        max_tokens=10 * STEPS,
        stream=True,
    )
    text = "".join([chunk.choices[0].delta.content async for chunk in stream])
    assert text.split()[10::11] == [tag] * STEPS, "a reply was lost or mixed up"
    return text, (time.perf_counter() - start) / STEPS - DELAY


async def load(url: str, pid: int, scheme: Scheme) -> None:
    client = openai.AsyncOpenAI(base_url=f"{url}/v1", api_key="-", max_retries=0)
    for number, streams in enumerate([1, 1, *[100] * ROUNDS]):
        running = (one_stream(client, f"r{number}s{stream}") for stream in range(streams))
        texts, added = zip(*await asyncio.gather(*running), strict=True)
        print(
            f"{streams:3} streams: {1e3 * statistics.median(added):5.1f} ms added a step "
            f"(worst {1e3 * max(added):.1f}), "
            f"{Detector(scheme).detect_batch(texts).watermarked.sum()} detected, "
            f"proxy {resident_megabytes(pid):.1f} MB"
        )


if __name__ == "__main__":
    key, options = Scheme.new(), ("--mode", "continue", "--max-upstream", 128)
    with (
        tempfile.TemporaryDirectory() as folder,
        mock_api(tagging) as upstream,
        proxy(key, Path(folder), upstream.url, *options) as (address, process),
    ):
        asyncio.run(load(address, process.pid, key))
