"""The paper's four dominance tests, on HiGHS."""
