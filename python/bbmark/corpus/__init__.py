"""Scanning: from files of any ordinary kind to one result row for each of their rows."""

FORMATS = ("jsonl", "json", "parquet", "arrow", "csv", "tsv", "text")
