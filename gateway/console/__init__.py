"""What the gateway itself serves, under the reserved prefix.

`api` and `pages` are two faces of the same functions: `questions`, `reach`, `changes`, `locks` and
`health`. Each of those checks the caller's right itself, through `ConsoleRequest`, so neither can
forget to. `files` is the file page, and `login` the ways in and out.

Invariant: to anyone but an admin, a hidden path and a missing one get the same answer. The policy
alone would tell them apart, so a question about a path is answered only if something is there.
"""
