"""The sparse columns D of fe() and re() terms, and their elimination from the cross-products."""
