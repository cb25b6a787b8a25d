"""Reading the audit log back.

`rotation` knows the names of a log's older files, `log_files` opens and orders them, `reading`
turns one into blocks of lines, and `following` waits for more. `scan` finds in a block what a
`query` asks for, `changes` knows the paths of rules, keys and locks, and `summary` ranks records.

Must keep: memory does not grow with the log, and whatever could not be searched is reported.
"""

from gateway.telemetry.search.query import Filter, LogEntry, parse

__all__ = ["Filter", "LogEntry", "parse"]
