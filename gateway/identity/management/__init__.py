"""`accounts` serves the commands `user` and `key`; `config_check` serves `check` and start-up.

`examination` asks each source for `doctor`, and `advice` reads the settings for it and for `check`.
`suggestions` finds the user that a mistyped name may mean.

Must keep: it works whether or not a gateway is running, and no request depends on it.
"""
