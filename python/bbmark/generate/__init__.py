"""Marking: the selection rule, and the loop that builds a reply with it."""
