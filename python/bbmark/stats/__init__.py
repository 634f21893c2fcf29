"""Distributions, their tails, and ways to join p-values. Everything is in natural logs."""
