"""The anytime search from the start belief, with a proven lower and a proven upper bound. All values are gains."""
