"""The POMDP: its names and checks, its dynamics, and the faces that its start belief can reach."""
