"""For the commands: `accounts` serves `user` and `key`, and `config_check` serves `check`.

Must keep: it works whether or not a gateway is running, and no request depends on it.
"""
