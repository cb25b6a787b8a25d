"""The running process: sockets, workers, signals, reloads and the admin port."""
