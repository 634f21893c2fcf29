"""The whole `bbmark scan` command on a million documents, beside the plain oracle.

    python benches/scan.py PROSE.jsonl TOKENIZER

It needs 4 GB in the temporary folder.
"""

import sys
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json
import pyarrow.parquet as pq
from common import oracle_rate, seconds_and_megabytes

from bbmark import Scheme

DOCUMENTS = 10**6


def main(prose: str, tokenizer: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        lines = Path(prose).read_bytes().splitlines(keepends=True)
        table = pyarrow.json.read_json(prose)
        for name, count in ("all.jsonl", DOCUMENTS), ("some.jsonl", DOCUMENTS // 50):
            with (folder / name).open("wb") as file:
                file.writelines(lines[number % len(lines)] for number in range(count))
        # One row group, as pyarrow writes by default: the hardest case for memory.
        repeated = pa.concat_tables([table] * (DOCUMENTS // len(table) + 1)).slice(0, DOCUMENTS)
        pq.write_table(repeated, folder / "all.parquet")
        Scheme.new().save(folder / "words.json")
        Scheme.new(unit=tokenizer).save(folder / "tokens.json")
        baseline = oracle_rate(Scheme.new().keys[0])

        for names, key, output in [
            (["all.jsonl"], "words.json", "out.jsonl"),
            (["all.parquet"], "words.json", "out.parquet"),
            (["all.jsonl"] * 10, "words.json", "out.parquet"),
            (["all.parquet"] * 10, "words.json", "out.parquet"),
            (["some.jsonl"], "tokens.json", "out.parquet"),
        ]:
            options = "--key", folder / key, "-o", folder / output, "--quiet"
            seconds, peak = seconds_and_megabytes(
                sys.executable, "-m", "bbmark", "scan", *(folder / name for name in names), *options
            )
            read = pyarrow.json.read_json if output.endswith("jsonl") else pq.read_table
            ngrams = read(folder / output)["ngrams"]
            print(
                f"{len(names)} x {names[0]}, {key}: {len(ngrams):,} documents in {seconds:.1f} s, "
                f"{pc.sum(ngrams).as_py() / seconds / baseline:.0f} times the oracle, "
                f"peak {peak:.0f} MB; "
                f"a billion would take {1e9 / len(ngrams) * seconds / 3600:.1f} hours",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
