"""Checks with real clients. Each module lists its own in CHECKS."""
