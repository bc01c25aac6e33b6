"""The commands that stand in for pomdp-solve."""

from jaxprune.cli.pomdp_solve.command import main, main_for_r, run

__all__ = ["main", "main_for_r", "run"]
