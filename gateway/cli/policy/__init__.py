"""The work of `davgate policy`."""
