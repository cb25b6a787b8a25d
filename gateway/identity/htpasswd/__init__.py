"""Accounts in an Apache password file: `source` reads it, and `editor` changes it.

Must keep: an edit replaces the file in one step, with its comments, mode and owner.
"""
