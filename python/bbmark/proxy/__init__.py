"""`bbmark serve`: an OpenAI-compatible proxy that marks what passes through it."""
