"""Whole runs: settings, stages, checkpoints and the files of a run folder."""
