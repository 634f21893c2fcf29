"""Detection in Python, beside the plain oracle.

    python benches/detection.py DATA [CHART.png]

DATA is a folder with prose.jsonl and multilingual.jsonl.
"""

import os
import subprocess
import sys
from pathlib import Path

from common import best_seconds, field_of, oracle_rate, random_ids, seconds_and_megabytes

from bbmark import Background, Detector, Scheme

LONG = """
import sys, numpy, bbmark
ids = numpy.random.default_rng(0).integers(32000, size=int(sys.argv[1]), dtype="uint32")
bbmark.Detector(bbmark.Scheme.new(unit="ids")).detect(ids)
"""


def rate(documents: object, scheme: Scheme, threads: int = 1, **options: object) -> float:
    detector = Detector(scheme, threads=threads, **options)
    return detector.detect_batch(documents).ngrams.sum() / best_seconds(
        lambda: detector.detect_batch(documents)
    )


def chart(rates: dict[str, float], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(list(rates), [rate / 1e6 for rate in rates.values()], color="#c2410c")
    axes.bar_label(
        bars, [f"{rate / min(rates.values()):,.0f}\u00d7" for rate in rates.values()], padding=3
    )
    axes.set(xlabel="Million n-grams a second, and the ratio to the oracle")
    axes.margins(x=0.1, y=0.03)
    axes.spines[["top", "right"]].set_visible(False)
    axes.invert_yaxis()
    figure.savefig(path, dpi=100, metadata={"Software": None})


def main(data: str, chart_path: str | None = None) -> None:
    ids, by_ids, by_words = random_ids(20_000), Scheme.new(unit="ids"), Scheme.new()
    prose, world = (field_of(Path(data, f"{name}.jsonl")) for name in ("prose", "multilingual"))
    rates = {
        "plain oracle": oracle_rate(by_ids.keys[0]),
        "pure backend, ids": rate(ids[:1000], by_ids, backend="pure"),
        "English text": rate(prose * 4, by_words),
        "ids": rate(ids, by_ids),
        "ids, two threads": rate(ids, by_ids, 2),
    }
    if chart_path:
        chart(rates, chart_path)
    non_latin = [text for text in world if len(text.encode()) > 1.6 * len(text)] * 20
    rates |= {
        "ids, in lists": rate(ids.tolist(), by_ids),
        "non-Latin text": rate(non_latin, by_words),
        "English text, pure backend": rate(prose[:500], by_words, backend="pure"),
        "English text, 8-grams": rate(prose, Scheme.new(ngram=8)),
        "ids, four keys (a key)": 4 * rate(ids[:5000], Scheme.new(unit="ids", depth=4)),
        **{
            f"ids, {name}": rate(ids, Scheme.new(unit="ids", distribution=name, gamma_k=k))
            for name, k in [("normal", None), ("chi2", None), ("gamma", 10)]
        },
        **{
            f"one document of {size:,} ids": rate(random_ids(1, size), by_ids)
            for size in (10**5, 10**6, 10**7)
        },
    }
    for kernel in "avx2", "portable":
        os.environ["BBMARK_KERNEL"] = kernel
        rates[f"ids, {kernel} kernel"] = rate(ids[:5000], by_ids)
    del os.environ["BBMARK_KERNEL"]
    for name, value in rates.items():
        print(
            f"{name:36} {1e9 / value:9.1f} ns an n-gram {value / rates['plain oracle']:7.0f} times "
            "the oracle"
        )

    base, *peaks = (
        seconds_and_megabytes(sys.executable, "-c", LONG, size)[1] for size in (1, 10**6, 10**7)
    )
    print(
        f"extra memory for 1 and 10 million ids, input included: {peaks[0] - base:.0f} and "
        f"{peaks[1] - base:.0f} MB"
    )
    plain = Detector(by_words, threads=1)
    for name, sample in (
        ("2,049 other documents", prose[1::2]),
        (
            "600,000 n-grams",
            [" ".join(map(str, row)) for row in ids[:2500].tolist() for _ in "ab"] + prose[1::2],
        ),
    ):
        fitted = Detector(by_words, threads=1, background=Background.fit(by_words, sample))
        without, with_it = (
            best_seconds(lambda d=d: d.detect_batch(prose[::2] * 8)) for d in (plain, fitted)
        )
        print(f"a background of {name} adds {with_it / without - 1:.0%}")
    detect, sentence = Detector(by_words).detect, " ".join(prose[0].split()[:20])
    print(
        "one call on 20 words: "
        f"{1e3 * best_seconds(lambda: [detect(sentence) for _ in range(1000)]):.1f} us"
    )
    programs = (
        "import numpy",
        "import bbmark; bbmark.Detector(bbmark.Scheme.new()).detect('a short text')",
    )
    numpy, ours = (
        best_seconds(lambda p=p: subprocess.run([sys.executable, "-c", p], check=True), 20)
        for p in programs
    )
    print(
        f"a process that imports bbmark and detects: {1e3 * ours:.0f} ms, {ours / numpy:.2f} times "
        "one that imports numpy"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
