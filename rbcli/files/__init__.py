"""Text, tables and matrices as users save them, and atomic output."""
