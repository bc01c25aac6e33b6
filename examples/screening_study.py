"""A screening study, from its model to a table and two figures. The rates are invented. docs/study.md explains it."""

import numpy as np
from matplotlib import pyplot

import jaxprune

AGES = range(50, 90, 2)


def model_at(age, harm=0.02):
    """Two years of a life. A cancer that is found is treated, which pays the years that are left and ends the run."""
    death, onset, years_left = 0.006 * np.exp(0.08 * (age - 50)), 0.004 + 0.0002 * (age - 50), 0.8 * (90 - age)
    course = np.array(
        [[1 - death - onset, onset, 0, death], [0, 0.65 - death, 0.35, death], [0, 0, 0.5, 0.5], [0, 0, 0, 1]]
    )
    found = {"wait": np.array([0, 0, 0.4, 0]), "screen": np.array([0, 0.8, 0.95, 0])}
    living, treated = np.array([2, 2, 1.5, 0]), years_left * np.array([0, 0.95, 0.5, 0])
    charge = {"wait": 0, "screen": harm * np.array([1, 1, 1, 0])}
    return jaxprune.POMDP(
        transitions={action: course + chance[:, None] * (np.eye(4)[3] - course) for action, chance in found.items()},
        observations=[[0.95, 0.05, 0], [0.8, 0.2, 0], [0.5, 0.5, 0], [0, 0, 1]],
        rewards={action: living + chance * (treated - living) - charge[action] for action, chance in found.items()},
        discount=1,
        start={"healthy": 0.994, "early": 0.005, "late": 0.001},
        state_names=["healthy", "early", "late", "out"],
        observation_names=["well", "symptom", "gone"],
    )


models = [model_at(age) for age in AGES]
screens = {"wait": 0, "screen": {"healthy": 1, "early": 1, "late": 1}}
best = jaxprune.solve(models)

within_four = jaxprune.solve_constrained(models, costs={"screens": screens}, budgets={"screens": 4}, tolerance=1e-3)
print(f"A fifth screen is worth about {365 * within_four.prices['screens']:.0f} days.")

policies = {
    "never": ["wait"] * len(AGES),
    "every six years": ["wait" if (age - 50) % 6 else "screen" for age in AGES],
    "after a symptom": {"calm": ("wait", {"symptom": "alert"}), "alert": ("screen", {"well": "calm"})},
    "best with four screens": within_four,
    "best": best,
}
print(f"{'Policy':24}{'Life years':>11}{'Screens':>9}")
for name, policy in policies.items():
    result = jaxprune.evaluate(models, policy, outcomes={"screens": screens})
    print(f"{name:24}{result.value:11.3f}{result.outcomes['screens']:9.2f}")

print("At 60:", best.thresholds(("healthy", "early"), steps_to_go=15))
curve = jaxprune.trade_off(models, screens, tolerance=0.01)
figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
jaxprune.report.plot_policy(best, left, between=("healthy", "early"), log=True)
left.set_xticks(range(0, len(AGES), 5), AGES[::5])
left.set_xlabel("Age")
jaxprune.report.plot_trade_off(curve, right).set(xlabel="Screens in a lifetime", ylabel="Life years")
figure.savefig("screening.png")
