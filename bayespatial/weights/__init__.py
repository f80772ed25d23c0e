"""The weights matrix: its builders, its files and its algebra."""
