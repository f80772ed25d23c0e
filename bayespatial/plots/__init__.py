"""From tables to axes. Importing any of these loads matplotlib."""
