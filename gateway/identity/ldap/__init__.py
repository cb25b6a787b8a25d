"""Accounts in LDAP or Active Directory: `source` runs on the loop, and `client` in threads.

Must keep: only `client` imports ldap3, which is optional. Typed text is escaped before it enters a
filter. A directory that cannot answer is an outage, never an unknown user.
"""
