"""One reader for each file format. Each gives a RawMesh: what the file says, not yet checked."""
