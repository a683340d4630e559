"""Make, read, write and select on meshes."""
