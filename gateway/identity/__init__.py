"""Turns credentials into a frozen identity.

There is one module per source. A source accepts a credential, rejects it by raising `Refusal`, or
returns None because it is not its kind. Only None moves on, so a wrong password never falls
through to another source or to anonymous.
"""
