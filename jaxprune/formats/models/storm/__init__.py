"""The formats of the model checkers Storm and PRISM: explicit DRN files, the PRISM language, and properties."""
