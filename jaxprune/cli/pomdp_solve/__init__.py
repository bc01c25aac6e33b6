"""The command that stands in for pomdp-solve."""

from jaxprune.cli.pomdp_solve.command import main, run

__all__ = ["main", "run"]
