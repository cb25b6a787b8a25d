"""`accounts` serves the commands `user` and `key`; `config_check` serves `check` and start-up.

Must keep: it works whether or not a gateway is running, and no request depends on it.
"""
