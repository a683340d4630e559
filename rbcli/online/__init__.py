"""The reduced model: solves, the branch's forward pass, bounds and outputs."""
