"""The drop-in detectors beside the real ones, on one thread and 250-id documents.

    pip download --no-deps vllm==0.35.0 && unzip vllm-*.whl '*.py' -d FOLDER
    python benches/drop_ins.py FOLDER

vLLM's watermarking package runs as it is; the packages around it are stubs.
"""

import ast
import sys
import time
from pathlib import Path
from types import ModuleType
from unittest.mock import MagicMock

import numpy as np
import torch
import transformers
from common import best_seconds, random_ids

from bbmark.compat import transformers as our_transformers
from bbmark.compat import vllm as our_vllm


def import_vllm_detectors(folder: Path) -> ModuleType:
    for name in "vllm", "vllm.v1", "vllm.v1.watermarking":
        sys.modules[name] = package = ModuleType(name)
        package.__path__ = [str(folder.joinpath(*name.split(".")))]
    sys.modules["vllm.v1.watermarking.watermarker"] = MagicMock(
        Watermarker=type("A", (), {}), SupportsSpeculativeDecoding=type("B", (), {})
    )
    sys.modules["vllm.v1.worker.gpu.sample.gumbel"] = MagicMock()
    sys.modules["vllm.config.watermarking"] = config = MagicMock()
    # The one function needed from the config module.
    source = ast.parse((folder / "vllm/config/watermarking.py").read_text())
    (derive,) = (
        node for node in source.body if getattr(node, "name", "") == "derive_watermark_key"
    )
    exec("import hashlib\n" + ast.unparse(derive), vars(config))
    from vllm.v1.watermarking import gumbel

    return gumbel


def report(name: str, ours: float, theirs: float) -> None:
    print(
        f"{name:48} {ours:13,.0f} ids a second against {theirs:7,.0f}: {ours / theirs:5.0f} times",
        flush=True,
    )


def compare_vllm(real: ModuleType) -> None:
    ids = random_ids(10_000)
    lists = ids.tolist()
    for name in "GumbelWatermarkDetector", "DualKeyGumbelWatermarkDetector":
        theirs, ours = getattr(real, name)(42), getattr(our_vllm, name)(42)
        assert np.allclose(
            [theirs.detect(row).p_value for row in lists[:50]],
            ours.detect_batch(ids[:50]).p_value,
            rtol=1e-8,
        )
        their_rate = (
            250 * 100 / best_seconds(lambda d=theirs: [d.detect(row) for row in lists[:100]], 3)
        )
        report(
            f"{name}.detect",
            ids.size / best_seconds(lambda d=ours: [d.detect(row) for row in lists]),
            their_rate,
        )
        report(
            f"{name}.detect_batch",
            ids.size / best_seconds(lambda d=ours: d.detect_batch(ids, threads=1)),
            their_rate,
        )


def compare_transformers() -> None:
    model = transformers.LlamaConfig(vocab_size=32_000)
    for scheme, width, documents in ("lefthash", 1, 10_000), ("selfhash", 4, 400):
        config = transformers.WatermarkingConfig(seeding_scheme=scheme, context_width=width)
        ids = torch.tensor(random_ids(documents).astype(np.int64))
        theirs = transformers.WatermarkDetector(model, "cpu", config)
        start = time.perf_counter()
        expected = theirs(ids[:40], return_dict=True)
        middle = time.perf_counter()
        # Timed once, from a cold cache.
        found = our_transformers.WatermarkDetector(model, "cpu", config)(
            ids, return_dict=True, threads=1
        )
        report(
            f"WatermarkDetector, {scheme}",
            ids.numel() / (time.perf_counter() - middle),
            40 * 250 / (middle - start),
        )
        assert (found.num_green_tokens[:40] == expected.num_green_tokens).all()


if __name__ == "__main__":
    torch.set_num_threads(1)
    compare_vllm(import_vllm_detectors(Path(sys.argv[1])))
    compare_transformers()
