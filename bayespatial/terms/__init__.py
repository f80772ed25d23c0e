"""From a formula and a table to the columns and penalties of a design."""
