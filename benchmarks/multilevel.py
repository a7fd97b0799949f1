"""`estimate` against plain Monte Carlo on its finest level, at the same standard error and bias.

At this tolerance the finest level is needed: the one before has four times its bias. Plain Monte
Carlo is timed on a sample and scaled up, without its start-up.
"""

import json
import math
import tempfile

from measure import EXAMPLES, command, show

STUDY, TOLERANCE, SAMPLE = EXAMPLES / "multilevel.toml", 0.0003, 30_000


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        alone = ["run", STUDY, "--set", "steps=2048", "--format", "json", "--observables"]
        start_up = command(*alone, "--out", f"{folder}/empty", "--set", "K=2")
        plain = command(*alone, "--out", f"{folder}/plain", "--set", f"K={SAMPLE}")
        ours = command(
            "estimate",
            STUDY,
            "--out",
            f"{folder}/multilevel",
            "--tolerance",
            TOLERANCE,
            "--format",
            "json",
        )
    found, sampled = json.loads(ours.output)[0], json.loads(plain.output)[0]
    count = math.ceil(SAMPLE * (sampled["mean_se"] / found["mean_se"]) ** 2)
    scaled = (plain.seconds - start_up.seconds) * count / SAMPLE
    counts = ", ".join(str(n) for key, n in found.items() if key.startswith("trajectories_"))
    show(
        "method|trajectories|mean|standard error|seconds",
        ["multilevel", counts, f"{found['mean']:.5f}", found["mean_se"], ours.seconds],
        ["plain", SAMPLE, f"{sampled['mean']:.5f}", sampled["mean_se"], plain.seconds],
        ["plain, scaled up", count, "", found["mean_se"], scaled],
    )
    show(
        "saving|estimated bias of both|too coarse",
        [scaled / ours.seconds, found["bias"], found["too_coarse"]],
    )


if __name__ == "__main__":
    main()
