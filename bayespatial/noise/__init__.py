"""The innovations: their tails, and their scale."""
