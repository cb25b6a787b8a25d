"""What the gateway itself serves, under the reserved prefix."""
