"""What both bounds work with: the model on its faces, growing tables, kernel launches and fixed points."""
