"""davgate: an access gateway for file servers that cannot be changed."""
