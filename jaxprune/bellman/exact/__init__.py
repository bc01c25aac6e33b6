"""The exact backup, on the whole simplex or on its faces."""
