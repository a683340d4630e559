"""Flags in; tables and exit codes out."""
