"""One package per family of files. Internal: formats are opened through their engines."""
