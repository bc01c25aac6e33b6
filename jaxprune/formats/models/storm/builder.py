"""A script that has stormpy turn a PRISM program into a DRN file. It imports nothing of jaxprune.

It runs in a process of its own because Storm prints its errors, cannot be interrupted and knows no memory limit.
"""

import json
import sys
from typing import Any


def build(source: str, target: str, constants: dict[str, Any], safe: str, goal: str, most_states: int) -> None:
    """The states where the two formulas hold get the labels `jaxprune safe` and `jaxprune goal`."""
    import stormpy

    program = stormpy.parse_prism_program(source, prism_compatibility=True, simplify=False)
    undefined = [constant.name for constant in program.constants if not constant.defined]
    if strangers := [name for name in constants if name not in undefined]:
        raise ValueError(f"{strangers[0]} is not an undefined constant; those are: {', '.join(undefined) or 'none'}")
    if missing := [name for name in undefined if name not in constants]:
        example = ",".join(f"{name}=..." for name in missing)
        raise ValueError(f"constants are undefined; give them with --constants {example} (constants= in Python)")
    labels = [label.name for label in program.labels]
    if strangers := [name for name in f"{safe} {goal}".split('"')[1::2] if name not in (*labels, "init", "deadlock")]:
        raise ValueError(f"the property has an unknown label {strangers[0]!r}; expected one of {', '.join(labels)}")
    try:
        properties = stormpy.parse_properties(f"Pmax=? [({safe}) U ({goal})]", program)
    except RuntimeError:
        path = f"F {goal}" if safe == "true" else f"{safe} U {goal}"
        advice = "labels go in double quotes, and other names must be the program's"
        raise ValueError(f"Storm cannot read [{path}] in the property; {advice}") from None
    definitions = ",".join(f"{name}={value}" for name, value in constants.items())
    program, properties = stormpy.instantiate_constants(program, definitions, properties)
    formula = properties[0].get_raw_formula()
    options = stormpy.BuilderOptions([formula])
    options.set_build_all_labels()
    options.set_build_all_reward_models()
    options.set_build_choice_labels()
    options.set_build_state_valuations()
    options.set_exploration_checks()
    model = stormpy.build_model(program, options=options)
    if model.nr_states > most_states:
        raise ValueError(f"too large: {model.nr_states:,} states, and the limit is {most_states:,}")
    for name, part in [("safe", formula.subformula.left_subformula), ("goal", formula.subformula.right_subformula)]:
        states = stormpy.model_checking(model, part, force_fully_observable=True).get_truth_values_vector()
        model.labeling.add_label(f"jaxprune {name}")
        model.labeling.set_states(f"jaxprune {name}", states)
    digits = stormpy.io.DirectEncodingExporterOptions()
    digits.output_precision = 17
    stormpy.io.export_to_drn(model, target, options=digits)


if __name__ == "__main__":
    try:
        build(**json.loads(sys.argv[1]))
    except Exception as error:
        sys.exit(str(error))
