"""STEP files, which Open CASCADE reads and covers with triangles."""
