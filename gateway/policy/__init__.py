"""The policy language: rules in, decisions with their reasons out. No I/O, and no clock."""

from gateway.policy.values import NO_FACTS, Caller, Context, Decision, FileFacts

__all__ = ["NO_FACTS", "Caller", "Context", "Decision", "FileFacts"]
