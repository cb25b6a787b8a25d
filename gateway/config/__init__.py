"""Reads the files that an operator writes, and says where they are wrong."""
