"""A finished run as users read it."""
