"""Watermark any language model you can sample, and find the mark in millions of documents.

Public: the names here, and those in `__all__` of `bbmark.samplers` and `bbmark.compat.*`.
"""

from typing import TYPE_CHECKING

from bbmark.lazy import lazy_exports

if TYPE_CHECKING:
    from bbmark.detect.detector import Detector
    from bbmark.detect.results import Detection, Detections
    from bbmark.errors import BbmarkError, InputError, SamplerError, WeakMarkWarning
    from bbmark.generate.reply import GenerationError, Reply
    from bbmark.generate.watermarker import Watermarker
    from bbmark.generate.whitebox import WatermarkingConfig
    from bbmark.scheme import Scheme
    from bbmark.stats.combine import combine_p_values

__version__ = "0.1.0"

__all__ = [
    "BbmarkError",
    "Detection",
    "Detections",
    "Detector",
    "GenerationError",
    "InputError",
    "Reply",
    "SamplerError",
    "Scheme",
    "Watermarker",
    "WatermarkingConfig",
    "WeakMarkWarning",
    "combine_p_values",
]

if not TYPE_CHECKING:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "detect.detector": ["Detector"],
            "detect.results": ["Detection", "Detections"],
            "errors": ["BbmarkError", "InputError", "SamplerError", "WeakMarkWarning"],
            "generate.reply": ["GenerationError", "Reply"],
            "generate.watermarker": ["Watermarker"],
            "generate.whitebox": ["WatermarkingConfig"],
            "scheme": ["Scheme"],
            "stats.combine": ["combine_p_values"],
        },
    )
