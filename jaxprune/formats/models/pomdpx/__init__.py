"""POMDPX, the factored XML model format of SARSOP."""
