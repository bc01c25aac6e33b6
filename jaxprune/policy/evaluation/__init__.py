"""The value of any policy at the start belief, with proven bounds."""
