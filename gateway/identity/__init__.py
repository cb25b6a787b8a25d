"""Turns credentials into a frozen identity. Start at `authenticator`.

The sources are `htpasswd`, `ldap`, `oidc`, `proxy_header` and `access_keys`. `sources` builds the
configured ones, and `users` says which of them a name belongs to. `password_login` tries a password
on that source, and `login_cache` remembers the result. `password_sessions` carries it in a cookie.
`last_logins` keeps what a source said that cannot be asked again. `inquiry` tells whom an operator
means, and `management` is for the commands.

Must keep: a source accepts a credential, rejects it by raising `Refusal`, or returns None because
it is not its kind. Only None moves on, so a wrong password never falls through to another source or
to anonymous.
"""
