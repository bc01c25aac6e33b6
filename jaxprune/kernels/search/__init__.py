"""The array work of the search from the start belief.

Beliefs and vectors are short: they hold the states of one face, padded to the common width W. Each kernel fills the
first `count` lanes of `out`, a block at a time, so that unused capacity costs nothing.
"""
