"""Atomic, versioned, checksummed HDF5 artifacts."""
