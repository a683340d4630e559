"""One function a stage: read artifacts, compute, write an artifact."""
