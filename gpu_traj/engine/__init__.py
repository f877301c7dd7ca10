"""Flying costates. Two engines, the fused kernel and plain PyTorch, keep the one contract in `contract`."""
