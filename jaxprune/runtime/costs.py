"""What NumPy takes, in seconds. These choose the backend and share out work. No clock does, so runs choose alike."""

CALL = 2e-4  # one launch, however small
CELL = 4e-9  # an entry of an element-wise step or a gather
PRODUCT = 5e-11  # a term of a matrix product
EDGE = 3e-8  # an edge of a graph, in one sweep
