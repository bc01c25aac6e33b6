"""Models, backups, value iteration and the policies that come out of it."""
