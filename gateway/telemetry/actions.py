"""Every `action` that a record can have."""

from gateway.dav.methods import METHODS

_OTHERS = """other console login logout link settle home_create visibility_set lock_break
    rule_add rule_remove key_create key_revoke trash_restore trash_purge trash_expire
    user_add user_passwd user_remove user_disable user_enable user_expire
    store_import store_reset"""

ACTIONS = tuple(dict.fromkeys((*METHODS.values(), *_OTHERS.split())))
