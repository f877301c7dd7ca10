"""The fused engine: one compiled kernel flies each trajectory from start to end."""
