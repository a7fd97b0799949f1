"""Allen-Cahn with white noise beside exponax and XMDS2, each on one core, in float64.

All three solve the same Galerkin system with the same steps, a first-order exponential scheme and
one evaluation of the drift a step, so the mean of ∫u² must agree. Compilation is left out.
XMDS2 is Debian's `xmds2`, with `libfftw3-dev`; its column is empty without it.
"""

import os
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from measure import best_of, show, size_name, white

from tfspde.spde.arrays import Floats
from tfspde.spde.solvers.stepping import Stepper

STEPS = 200
# Modes a side, dimension, trajectories.
SIZES = [(63, 1, 512), (1023, 1, 32), (63, 2, 8), (15, 3, 8)]
XMDS = """<simulation xmds-version="2"><name>peer</name>
<features><auto_vectorise/><fftw plan="measure"/><benchmark/></features>
<geometry><propagation_dimension>t</propagation_dimension>
<transverse_dimensions>{dimensions}</transverse_dimensions></geometry>
<driver name="multi-path" paths="{count}"/>
<noise_vector name="noise" kind="wiener" type="real" method="dsfmt" seed="1 2 3">
<components>dW</components></noise_vector>
<vector name="main" type="complex"><components>u</components>
<initialisation><![CDATA[u = 0;]]></initialisation></vector>
<computed_vector name="total" dimensions="" type="real"><components>energy</components>
<evaluation><dependencies>main</dependencies><![CDATA[energy = mod2(u);]]></evaluation>
</computed_vector>
<sequence><integrate algorithm="SI" iterations="1" interval="1" steps="{steps}"><samples>1</samples>
<operators><operator kind="ip" constant="yes"><operator_names>L</operator_names>
<![CDATA[L = {kept} ? -{diffusivity}*({eigenvalue}) : -1e5;]]></operator>
<integration_vectors>main</integration_vectors><dependencies>noise</dependencies>
<![CDATA[real v = u.Re(); du_dt = L[u] + v - v*v*v + {sigma}*dW;]]>
</operators></integrate></sequence>
<output format="ascii"><sampling_group initial_sample="no"><moments>E</moments>
<dependencies>total</dependencies><![CDATA[E = energy;]]></sampling_group></output></simulation>
"""


def settings(modes: int, dimension: int) -> tuple[float, float]:
    """A diffusivity at which the steps resolve every mode, and a sigma that keeps u near 1."""
    return 2 / dimension / (np.pi * modes) ** 2, modes ** (-dimension / 2)


def shown(energies: Floats) -> str:
    return f"{np.mean(energies):.3f} ± {np.std(energies, ddof=1) / len(energies) ** 0.5:.3f}"


def ours(modes: int, dimension: int, count: int) -> tuple[float, str]:
    diffusivity, sigma = settings(modes, dimension)
    keys = {"modes": modes, "lengths": [1] * dimension, "steps": STEPS, "scheme": "exponential"}
    stepper = Stepper(white(final_time=1, diffusivity=diffusivity, sigma=sigma, **keys))
    states = stepper.solve(0, list(range(count)))[0].final_state.reshape(count, -1)
    return best_of(3, lambda: stepper.solve(0, list(range(count))))[0], shown(
        np.vecdot(states, states)
    )


def by_exponax(modes: int, dimension: int, count: int) -> tuple[float, str]:
    import exponax
    import jax

    jax.config.update("jax_enable_x64", True)
    (diffusivity, sigma), points = settings(modes, dimension), 2 * modes + 2
    stepper = exponax.stepper.reaction.AllenCahn(
        dimension,
        1.0,
        points,
        1 / STEPS,
        diffusivity=diffusivity,
        order=1,
        dealiasing_fraction=(modes // 2 + 1.5) / (points // 2),
    )
    # The noise is drawn in Fourier space, for the kept modes only.
    signed = np.r_[0 : modes // 2 + 1, -(modes // 2) : 0]
    kept = (0, *np.ix_(*[signed] * (dimension - 1), np.arange(modes // 2 + 1)))
    shape = (1, *[points] * (dimension - 1), points // 2 + 1)
    # The inverse FFT keeps only the symmetric half of the first plane.
    scale = sigma * points**dimension / STEPS**0.5 * np.r_[2**0.5, np.ones(modes // 2)]

    def energy(key: jax.Array) -> jax.Array:
        def step(u: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
            noise = jax.random.normal(key, u[kept].shape, complex)
            return stepper.step_fourier(u).at[kept].add(scale * noise), None

        u = jax.lax.scan(step, jax.numpy.zeros(shape, complex), jax.random.split(key, STEPS))[0]
        return (jax.numpy.fft.irfftn(u[0], (points,) * dimension) ** 2).mean()

    keys, batch = jax.random.split(jax.random.key(0), count), max(1, 2**14 // points**dimension)
    solve = jax.jit(lambda keys: jax.lax.map(energy, keys, batch_size=min(batch, count)))
    energies = np.array(solve(keys))
    return best_of(2, lambda: solve(keys).block_until_ready())[0], shown(energies)


def compile_xmds(folder: Path, modes: int, dimension: int, count: int) -> None:
    """Leave the program `peer` in a new folder, if XMDS2 is installed."""
    if not shutil.which("xmds2"):
        return
    diffusivity, sigma = settings(modes, dimension)
    axes = "xyz"[:dimension]
    fields = {
        "dimensions": "".join(
            f'<dimension name="{x}" lattice="{2 * modes + 2}" domain="(0, 1)"/>' for x in axes
        ),
        "kept": " && ".join(f"fabs(k{x}) < {np.pi * modes}" for x in axes),
        "eigenvalue": " + ".join(f"k{x}*k{x}" for x in axes),
    }
    text = XMDS.format(count=count, steps=STEPS, diffusivity=diffusivity, sigma=sigma, **fields)
    folder.mkdir()
    (folder / "peer.xmds").write_text(text)
    subprocess.run(["xmds2", "peer.xmds"], cwd=folder, check=True, capture_output=True)


def by_xmds(folder: Path) -> tuple[float, str]:
    """By the program's own clock, which starts after FFTW has made its plans."""
    if not folder.exists():
        return np.nan, ""
    log = subprocess.run(["./peer"], cwd=folder, check=True, capture_output=True, text=True).stdout
    seconds = log.rpartition("Time elapsed for simulation is:")[2].split()[0]
    *_, mean, error = (folder / "peer.xsil").read_text().rpartition("</Stream>")[0].split()
    return float(seconds), f"{float(mean):.3f} ± {float(error):.3f}"


def compare(folders: list[Path]) -> None:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    rows = []
    for size, folder in zip(SIZES, folders, strict=True):
        times, energies = zip(ours(*size), by_exponax(*size), by_xmds(folder), strict=True)
        each = 1e6 * times[0] / STEPS / size[2]
        rows.append(
            [size_name(*size[:2]), each, times[1] / times[0], times[2] / times[0], *energies]
        )
    show("modes|tfspde (µs)|exponax: times slower|XMDS2|mean of ∫u²: tfspde|exponax|XMDS2", *rows)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, str(number)) for number in range(len(SIZES))]
        # The first call of xmds2 on a machine configures it, which others must not do meanwhile.
        compile_xmds(folders[0], *SIZES[0])
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(compile_xmds, folders[1:], *zip(*SIZES[1:], strict=True)))
        compare(folders)


if __name__ == "__main__":
    main()
