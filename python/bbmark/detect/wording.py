"""A verdict in plain words, for the terminal and the page alike."""

import math

from bbmark.detect.results import Detection

_FEW_NGRAMS = 30


def p_text(log10_p: float) -> str:
    """A p-value from its log, so that it never reads as 0."""
    if log10_p > -4:
        return f"{10**log10_p:.2g}"
    exponent = math.floor(round(log10_p, 2))
    return f"{10 ** (log10_p - exponent):.1f}e{exponent}"


def verdict(detection: Detection) -> str:
    finding = "Watermarked" if detection.watermarked else "No watermark found"
    return f"{finding} (p = {p_text(detection.log10_p)}, {detection.ngrams:,} n-grams)"


def meaning(detection: Detection, alpha: float) -> list[str]:
    """What the verdict does and does not show."""
    if detection.watermarked:
        return [
            f"Text written without this key scores this high with probability {p_text(detection.log10_p)}; "
            f"the threshold is {alpha:g}.",
            "This is evidence that some of the text was marked with the key. It does not show who "
            "used the model, or that all of the text came from it.",
        ]
    if not detection.ngrams:
        return ["There was nothing to score."]
    short = (
        " This text is too short to carry much of a mark." if detection.ngrams < _FEW_NGRAMS else ""
    )
    return [
        f"The evidence does not reach the threshold of p = {alpha:g}.{short}",
        "This does not show that a person wrote it: text from an unmarked model, under another key, "
        "or paraphrased looks the same.",
    ]
