"""Models against truth solves on unseen samples."""
