"""The backends: mounts, connections and what each server is like."""
