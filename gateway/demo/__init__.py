"""`davgate demo`: sample files, a WsgiDAV server and the gateway, in one process on loopback."""
