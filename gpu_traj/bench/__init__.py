"""The throughput benchmark: the same seeded Titan flights through each engine and its peers."""
