"""What `davgate doctor` finds out about one backend. Start at `examination`.

Must keep: only `experiments` writes, and only inside a folder that it makes and removes.
"""
