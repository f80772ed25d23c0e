"""Choosing among weights matrices."""
