"""The `.POMDP` model format of pomdp-solve."""
