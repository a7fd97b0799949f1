"""The exact orders in space and in time for the fractional Brownian sheet on (0, 1)."""

from pathlib import Path

import tfspde

SHEET = Path(__file__).parents[1] / "examples" / "sheet.toml"
EQUATIONS = {
    "Heat, H = 0.5": {"hurst": 0.5},
    "Heat, H = 0.7": {"hurst": 0.7},
    "Subdiffusion, β = 0.8, H = 0.7": {"hurst": 0.7, "time_order": 0.8},
}


def last_rates(keys: dict[str, object]) -> list[float]:
    """Between the two finest errors, for each space_hurst."""
    results = tfspde.exact(tfspde.load_study(SHEET, keys), check="off")
    return results["rate"].dropna("pair")[:, -1].values.tolist()


def main() -> None:
    print("| equation | `space_hurst` | in space | in time |\n| --- | --- | --- | --- |")
    for name, keys in EQUATIONS.items():
        if "time_order" in keys:
            # No scheme is exact here, so the steps must resolve the fastest mode.
            keys = keys | {"scheme": "convolution-quadrature"}
            in_space = last_rates(keys | {"modes": [4, 8, 16], "steps": 2**18})
        else:
            in_space = last_rates(keys | {"modes": [128, 256, 512], "steps": 1})
            keys = keys | {"scheme": "euler"}
        in_time = last_rates(keys | {"modes": 256, "steps": [128, 256, 512]})
        for row in zip((0.3, 0.7), in_space, in_time, strict=True):
            print(f"| {name} | {row[0]} | {row[1]:.3f} | {row[2]:.3f} |")


if __name__ == "__main__":
    main()
