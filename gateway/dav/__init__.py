"""What a request means in WebDAV terms. No I/O."""
