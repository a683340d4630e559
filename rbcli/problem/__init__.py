"""The validated problem file."""
