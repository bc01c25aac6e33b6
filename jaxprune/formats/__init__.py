"""Files in and out: models, policies and sets of vectors."""

from jaxprune.formats.conversion import convert
from jaxprune.formats.models.files import read_model, write_model
from jaxprune.formats.policies.files import read_policy, write_policy
from jaxprune.formats.vectors.files import VectorSets, read_vector_sets, read_vectors, write_vector_sets, write_vectors

__all__ = [
    "VectorSets",
    "convert",
    "read_model",
    "read_policy",
    "read_vector_sets",
    "read_vectors",
    "write_model",
    "write_policy",
    "write_vector_sets",
    "write_vectors",
]
