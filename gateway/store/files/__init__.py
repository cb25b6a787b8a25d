"""The owners and visibility marks of paths. Start at `facts`.

`entries` says what the stored entries mean, `sorted_sets` keeps them in Redis, and `transaction`
takes them through one PUT, MKCOL, COPY, MOVE or DELETE. `names` is how they spell a path.

Must keep: while the outcome of a write is unknown, a caller gets only what both the old and the new
state allow. Every step may be cut short or repeated.
"""
