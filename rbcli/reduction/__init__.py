"""Greedy, POD, EIM, data modes, and the data behind the error bound."""
