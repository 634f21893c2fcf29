"""Candidates from a model behind an HTTP API.

`sampler` joins chunks, `caller` gets them reliably, and an `Endpoint` speaks one wire format.
"""
