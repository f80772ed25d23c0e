"""Several fits in one table, as a DataFrame or as a journal prints it."""
