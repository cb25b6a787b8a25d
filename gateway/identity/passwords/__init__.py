"""What every password check needs, whatever its source: `hashes`, and the `throttle` on guessing.

Must keep: hashing never runs on the event loop, and no password is kept or logged in the clear.
"""
