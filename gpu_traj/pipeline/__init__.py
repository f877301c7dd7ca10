"""The stages that make a run."""
