"""Logins at an identity provider: Bearer `tokens`, and the browser's `code_flow` and `sessions`.

`provider` fetches the metadata and signing keys for both.

Must keep: no claim is read before `tokens.verify` has accepted the token that holds it.
"""
