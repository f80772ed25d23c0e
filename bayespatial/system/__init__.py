"""Simultaneous equations: what is System's alone."""
