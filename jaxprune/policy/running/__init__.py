"""Running a policy: step by step, over many episodes, or inside a JAX program."""
