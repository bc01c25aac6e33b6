"""What a solve returns: vectors, controllers and their values."""
