"""Model files: `.POMDP` and POMDPX."""
