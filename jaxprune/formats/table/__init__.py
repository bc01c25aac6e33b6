"""Tables of vectors in text: CSV and its relatives, as programs and spreadsheets save them."""
