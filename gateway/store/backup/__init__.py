"""Backups: `dump` writes one, `recovery` restores it or accepts a loss.

`archive` is the file's format, and `keyspace` names the Redis keys that it covers.

Must keep: a backup shows the store at one moment, a restore takes effect whole or not at all, and
the file of every earlier release can be read.
"""
