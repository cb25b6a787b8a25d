"""What must hold, beyond the verdict on one path, before a request is forwarded.

| Module | Makes sure that |
|---|---|
| `ancestors` | no folder of the path is really a file |
| `conditions` | a write meets its locks and preconditions, and nothing comes between |
| `dotfiles` | no unlisted dot-file loses protection by going with its folder |
| `existence` | a missing path fares as a hidden one |
| `if_header` | a condition reveals nothing hidden |
| `mount_points` | no mount or root is moved, replaced or deleted |
| `parents` | no folder is made on the way to a path |
| `reservation` | one who may only create replaces nothing |
| `spelling` | a name is no alias that the verdict has missed |
| `subtree` | the permissions hold on all that a folder contains |
| `suffixes` | a name without its extension opens no withheld file |
| `upload_window` | one who may only create can finish their own upload |

Must keep: a check that cannot tell refuses. Only the audit log may name a hidden path.
"""
