"""The upper bound: values at the corners and at known beliefs, lowered by value iteration."""
