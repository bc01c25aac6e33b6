"""Sets of vectors: NumPy arrays, and tables as programs and spreadsheets save them."""
