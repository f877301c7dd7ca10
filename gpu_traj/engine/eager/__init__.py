"""The torch engine: the same flights as the fused kernel, in batched tensor operations."""
