"""An evaluation's results as one figure."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from bbmark.errors import import_extra
from bbmark.evaluate.tables import Row

_MAX_LINES = 10


def plot(results: Row, path: Path) -> None:
    figure = import_extra("matplotlib.figure", "eval").Figure(
        figsize=(11, 8.5), layout="constrained"
    )
    (by_length, by_entropy), (by_attack, by_m) = figure.subplots(2, 2)
    marked = [row for row in results["rows"] if "pooled" in row]
    shown = _representatives(marked)
    shares = [0, 10, 20, 30, 40, 50]

    _lines(
        by_length, shown, lambda row: (results["lengths"], [at["tpr"] for at in row["by_length"]])
    )
    by_length.set(title="Detection by length", xlabel="Tokens", ylabel="TPR at 1% FPR (%)")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    _lines(
        by_attack,
        shown,
        lambda row: (
            shares,
            [row["pooled"]["auc"], *(row["attacks"][f"replace {s}%"]["auc"] for s in shares[1:])],
        ),
    )
    by_attack.set(
        title="Under random replacement",
        xlabel="Tokens replaced (%)",
        ylabel="AUC, lengths pooled (%)",
    )
    with_entropy = [row for row in shown if "by_entropy" in row]
    _lines(
        by_entropy,
        with_entropy,
        lambda row: (
            [b["entropy"] for b in row["by_entropy"]],
            [b["auc"] for b in row["by_entropy"]],
        ),
    )
    by_entropy.set(
        title="By the prompt's entropy",
        xlabel="Nats a token, unmarked",
        ylabel="AUC, lengths pooled (%)",
    )
    by_entropy.set_visible(bool(with_entropy))
    _gains(by_m, marked)
    figure.savefig(path, dpi=100, metadata={"Software": None})


def _representatives(rows: list[Row]) -> list[Row]:
    """If there are too many to tell apart, the best of each kind and chunk length."""
    if len(rows) <= _MAX_LINES:
        return rows
    ranked = sorted(rows, key=lambda row: row["pooled"]["auc"]["value"])
    kinds = {
        (
            r["kind"],
            r["settings"].get("k"),
            r["settings"].get("depth"),
            r["settings"].get("score") == "raw",
        ): r["label"]
        for r in ranked
        if r["settings"].get("rule") != "paper"
    }
    return [row for row in rows if row["label"] in kinds.values()][:_MAX_LINES]


def _lines(
    axes: Any, rows: list[Row], points: Callable[[Row], tuple[Sequence[float], Sequence[Row]]]
) -> None:
    for row in rows:
        xs, figures = points(row)
        style = "o-" if row["kind"] == "Ours" else "s--"
        axes.plot(
            xs, [figure["value"] for figure in figures], style, markersize=4, label=row["label"]
        )
    axes.grid(alpha=0.3)


def _gains(axes: Any, rows: list[Row]) -> None:
    """AUC against m, with its interval, for each chunk length of the plain flat scheme."""
    plain = {"depth": 1, "n": 4, "f": "uniform", "rule": "ours"}.items()
    series: dict[str, list[Row]] = {}
    for row in (row for row in rows if plain <= row["settings"].items()):
        series.setdefault("k = {k}, {unit}".format(**row["settings"]), []).append(row)
    for (label, members), marker in zip(series.items(), "osD^vP*X" * len(series), strict=False):
        points = sorted(
            (row["settings"]["m"], *(row["pooled"]["auc"][k] for k in ("value", "low", "high")))
            for row in members
        )
        ms, values, lows, highs = zip(*points, strict=True)
        axes.plot(
            ms, values, f"{marker}-", color="0.2", markerfacecolor="white", linewidth=1, label=label
        )
        axes.vlines(ms, lows, highs, color="0.7", zorder=0)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(
        title="By candidates, with 95% intervals",
        xlabel="m",
        ylabel="AUC, lengths pooled (%)",
        visible=bool(series),
    )
    axes.grid(alpha=0.3)
    if series:
        axes.legend(loc="lower right")
