"""Sources of candidates: local models, APIs, and the protocol for your own."""

from typing import TYPE_CHECKING

from bbmark.lazy import lazy_exports

if TYPE_CHECKING:
    from bbmark.samplers.api.anthropic import AnthropicMessages
    from bbmark.samplers.api.openai import OpenAIChat, OpenAICompletions
    from bbmark.samplers.protocol import Candidate, Request, Sampler
    from bbmark.samplers.transformers import Transformers

__all__ = [
    "AnthropicMessages",
    "Candidate",
    "OpenAIChat",
    "OpenAICompletions",
    "Request",
    "Sampler",
    "Transformers",
]

if not TYPE_CHECKING:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "api.anthropic": ["AnthropicMessages"],
            "api.openai": ["OpenAIChat", "OpenAICompletions"],
            "protocol": ["Candidate", "Request", "Sampler"],
            "transformers": ["Transformers"],
        },
    )
