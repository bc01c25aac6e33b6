"""Model files: `.POMDP`, POMDPX, DRN and the PRISM language."""
