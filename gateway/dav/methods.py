"""The methods that the gateway knows, and the action that each is logged as."""

METHODS = {
    "OPTIONS": "options",
    "GET": "download",
    "HEAD": "download",
    "PROPFIND": "list",
    "PUT": "upload",
    "MKCOL": "mkdir",
    "DELETE": "delete",
    "COPY": "copy",
    "MOVE": "move",
    "PROPPATCH": "set_properties",
    "LOCK": "lock",
    "UNLOCK": "unlock",
}
READS = frozenset({"GET", "HEAD", "PROPFIND"})
SAFE = READS | {"OPTIONS"}
