"""What the benchmarks share. They also borrow the oracle and the servers from the tests."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

# A number of n-grams, and the work that scores them.
Job = tuple[int, Callable[[], object]]


def field_of(path: str | Path, name: str = "text") -> list[str]:
    return [json.loads(line)[name] for line in Path(path).read_bytes().splitlines()]


def random_ids(documents: int, length: int = 250, vocabulary: int = 32_000) -> np.ndarray:
    return np.random.default_rng(0).integers(3, vocabulary, (documents, length), np.uint32)


def best_seconds(work: Callable[[], object], repeats: int = 7) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def median_in_turns(works: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """Each one's median time. They take turns, so that a busy spell hits them all."""
    # Twice in a row, since the first run finds the caches cold.
    times = [[best_seconds(work, 2) for work in works] for _ in range(rounds)]
    return np.median(times, axis=0).tolist()


def oracle_job(key: int) -> Job:
    """The plain oracle on 250-id documents."""
    import oracle

    documents = random_ids(10).tolist()
    return 10 * 250, lambda: [oracle.p_value(key, ids) for ids in documents]


def seconds_and_megabytes(*command: object) -> tuple[float, float]:
    """A command's wall time and peak memory."""
    start = time.perf_counter()
    # A child inherits its parent's peak, so a small process stands between.
    launcher = """if True:
        import resource, subprocess, sys
        subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
        print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
    done = subprocess.run(
        [sys.executable, "-S", "-c", launcher, *map(str, command)],
        stdout=subprocess.PIPE,
        check=True,
    )
    return time.perf_counter() - start, int(done.stdout) * 1024 / 1e6


def resident_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6
