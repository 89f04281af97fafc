"""The engine whose step is OpenMM's, in one process for each core or GPU."""
