"""Files in and out: models, policies and sets of vectors."""

from jaxprune.formats.model_files import read_model, write_model
from jaxprune.formats.policy_files import read_policy, write_policy

__all__ = ["read_model", "read_policy", "write_model", "write_policy"]
