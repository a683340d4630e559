"""Branches, losses and optimisers, in torch."""
