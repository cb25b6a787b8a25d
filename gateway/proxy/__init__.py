"""The request path: identity, decision, backend, filter, audit record."""
