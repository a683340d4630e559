"""Parse, separate, differentiate and evaluate formulas."""
