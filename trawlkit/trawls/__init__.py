"""Trawls: the distributions of how long events stay."""
