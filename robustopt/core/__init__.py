"""Errors, input checks and the discrete distribution."""
