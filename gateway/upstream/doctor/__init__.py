"""What `davgate doctor` finds out about one backend. Start at `examination`.

Must keep: all writes go through `scratch`, into a folder that it makes and removes.
"""
