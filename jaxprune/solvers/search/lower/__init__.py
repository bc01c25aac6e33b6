"""The lower bound: vectors that a controller earns, raised by point-based backups."""
