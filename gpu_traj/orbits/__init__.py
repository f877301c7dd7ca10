"""Periodic orbits: closing those that are typed, and computing those that are named."""
