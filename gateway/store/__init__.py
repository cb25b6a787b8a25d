"""All that is kept in Redis. Start at `connect.open_store`."""
