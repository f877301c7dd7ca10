"""Transfers as chains of arcs: finding, sharpening and tracing them by multiple shooting."""
