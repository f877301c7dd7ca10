"""Carrying a population of chains from one value of alpha to the next."""
