"""An evaluation's results as Markdown."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

Row = dict[str, Any]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def interval(figure: Row) -> str:
    return f"{figure['value']:.1f} ({figure['low']:.1f}\u2013{figure['high']:.1f})"


def with_error(figure: Row | None, digits: int = 1) -> str:
    return f"{figure['value']:.{digits}f} \u00b1 {figure['error']:.{digits}f}" if figure else "-"


def _section(
    title: str, note: str, rows: list[Row], columns: dict[str, Callable[[Row], str]]
) -> str:
    cells = ([row["label"], *(cell(row) for cell in columns.values())] for row in rows)
    return f"## {title}\n\n{note}\n\n{table(['Method', *columns], cells)}"


def _at(*path: Any, show: Callable[[Any], str] = interval) -> Callable[[Row], str]:
    def cell(row: Any) -> str:
        for step in path:
            row = row.get(step) if isinstance(row, dict) else row and row[step]
        return show(row) if row else "-"

    return cell


def markdown(results: Row) -> str:
    everything = results["rows"]
    marked = [row for row in everything if "pooled" in row]
    names = {"auc": "AUC", "pauc": "pAUC", "tpr": "TPR"}
    first = marked[0]
    sections = [
        f"# Evaluation\n\nModel: `{results['model'].replace('`', '')}`. "
        f"{results['prompts']} prompts, each with its own key. Figures are in percent, with 95% "
        "bootstrap intervals over prompts or \u00b1 one standard error. pAUC is standardised, "
        "and it and TPR are at 1% false positives.\n",
        _section(
            "Detection",
            f"Lengths {results['lengths']} pooled; against sampled, then greedy, unmarked replies.",
            marked,
            {
                f"{label}{suffix}": _at(key, name)
                for key, suffix in (("pooled", ""), ("pooled_greedy", ", greedy"))
                for name, label in names.items()
            },
        ),
        *(
            _section(
                f"{label} by length",
                "In tokens.",
                marked,
                {
                    str(length): _at("by_length", at, name)
                    for at, length in enumerate(results["lengths"])
                },
            )
            for name, label in names.items()
        ),
        _section(
            "Attacks",
            "AUC, lengths pooled; a paraphrase at the three longest only.",
            marked,
            {name: _at("attacks", name, "auc") for name in first["attacks"]},
        ),
        _section(
            "Distortion",
            "Diversity is between two replies to one prompt under one key. KS is the p-value of "
            "the test that candidates' scores are uniform: over keys, then under one key.",
            everything,
            {
                "Perplexity": _at("perplexity", show=lambda figure: with_error(figure, 2)),
                "Likelihood": _at("likelihood", show=lambda figure: with_error(figure, 3)),
                "Repeated 4-grams": _at("repeated", show=with_error),
                "Diversity": _at("diversity", show=with_error),
                "KS": _at("independence", show=lambda test: f"{test['p_value']:.2g}"),
                "KS, one key": _at(
                    "independence_one_key", show=lambda test: f"{test['p_value']:.2g}"
                ),
            },
        ),
    ]
    if buckets := first.get("by_entropy"):
        columns = {
            f"{bucket['entropy']:.2f} nats": _at("by_entropy", at, "auc")
            for at, bucket in enumerate(buckets)
        }
        sections.append(
            _section(
                "AUC by entropy",
                "Prompts are grouped by the mean entropy of their unmarked reply.",
                marked,
                columns,
            )
        )
    return "\n".join([*sections, _win_rates(results)])


def _win_rates(results: Row) -> str:
    if not (judge := results["judge"]):
        return "## Win rates\n\nNo judge was given.\n"
    share = with_error(judge["accuracy"])
    control = f"The judge preferred a reply to its own words shuffled {share}% of the time"
    if not judge["usable"]:
        return f"## Win rates\n\n{control}, so it is of no use, and no win rates were computed.\n"
    columns = {
        "Single": _at("wins", "single", show=with_error),
        "Best of 3": _at("wins", "best_of_3", show=with_error),
    }
    return _section(
        "Win rates",
        f"Model-labelled, against an unmarked reply (greedy, if there is one). {control}.",
        results["rows"],
        columns,
    )
