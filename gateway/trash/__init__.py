"""What was deleted or replaced, kept in a reserved folder at the root of its backend.

Each entry is its content and a `manifest` beside it, so the trash works while the store is down and
outlasts a loss of the store. `folder` puts entries in and takes them out, `state` is what the store
knew of them, `restoring` brings both back, and the `sweeper` removes what is due.

Must keep: the manifest is written before the content moves, and removed after it has gone. A
restored file is no more open than it was, and replaces nothing.
"""
