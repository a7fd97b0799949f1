import numpy as np
import plain
import pytest
from scipy import stats
from studies import drawn, streams
from unit_streams import Unit, linear_map

import tfspde
from tfspde.spde.kernels.normals import fill_across, next_bits
from tfspde.spde.kernels.ziggurat import layers, ziggurat
from tfspde.spde.noise.choice import build_sampler, choose_sampler
from tfspde.spde.noise.circulant import CirculantSampler
from tfspde.spde.noise.covariance import Noise, toeplitz
from tfspde.spde.noise.interpolation import RateTable
from tfspde.spde.noise.timegrid import TimeGrid

NOISES = [
    (0.05, 1.0),
    (0.5, 0.0),
    (0.7, 1.0),
    (0.95, 0.0),
    (1.2, 1e-3),
    (1.6, 1.0),
    (2.5, 0.5),
    (5, 9.0),
]


@pytest.mark.slow_after(8)
@pytest.mark.parametrize(("hurst", "mu"), NOISES)
@pytest.mark.parametrize("steps", [(1,), (100,), (24, 36, 54)])
def test_every_method_implies_the_true_covariance(hurst, mu, steps):
    grid = TimeGrid.union(0.5, steps)
    fine = plain.increment_covariance(hurst, mu, 0.5, grid.lattice)
    tried = set()
    for name in ("streaming", "dense", "circulant", "split circulant"):
        if sampler := build_sampler(name, Noise(hurst, mu), grid, np.zeros(1), np.zeros(1, int)):
            ticks = np.rint(sampler.grid.times * 2 * grid.lattice).astype(int)[:-1]
            expected = np.add.reduceat(np.add.reduceat(fine, ticks, axis=0), ticks, axis=1)
            matrix = linear_map(sampler)[:, 0]
            scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
            assert np.abs((matrix @ matrix.T - expected) / scale).max() < 1e-12, name
            tried.add(name)
    assert {"dense", "split circulant"} <= tried


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("hurst", [0.3, 1.8])
@pytest.mark.parametrize("method", ["dense", "split circulant"])
def test_each_rate_gets_its_own_covariance_and_paths_are_independent(hurst, method):
    noise, rates, kinds = Noise(hurst, 1.0), np.array([0.0, 30.0, 2e7]), np.array([1, 0, 2, 1])
    sampler = build_sampler(method, noise, TimeGrid.union(0.5, (4, 6)), rates, kinds)
    matrix = linear_map(sampler)
    for path, kind in enumerate(kinds):
        expected = noise.covariance(sampler.grid, rates[kind])
        implied = matrix[:, path] @ matrix[:, path].T
        assert np.abs(implied - expected).max() < 1e-12 * expected.max()
        assert not np.tensordot(matrix[:, path], matrix[:, :path], axes=(1, 2)).any()


def test_an_indefinite_embedding_is_refused_not_clipped():
    grid = TimeGrid.union(0.5, [864])
    assert build_sampler("circulant", Noise(1.6, 1.0), grid, np.zeros(1), np.zeros(1, int)) is None


@pytest.mark.parametrize(("hurst", "mu"), [*NOISES, (1.5, 0.01), (2.5, 1e-6)])
def test_long_grids_take_ffts_for_every_hurst_index(hurst, mu):
    steps, noise = 50_000, Noise(hurst, mu)
    sampler = choose_sampler(noise, TimeGrid.union(1.0, [steps]), np.zeros(1), draws=1)
    assert isinstance(sampler, CirculantSampler)
    power = np.maximum(sampler.powers[0], 0)
    power[1:-1] *= 2
    implied = np.fft.irfft(power, norm="forward")[:steps:997]
    if sampler.sinusoids:
        implied += (
            np.cos(np.outer(np.arange(0, steps, 997), sampler.sinusoids.angles))
            @ sampler.amplitudes[0] ** 2
        )
    expected = noise.autocovariance(1 / steps, steps, np.zeros(1))[0]
    assert np.abs(implied - expected[::997]).max() < 1e-12 * expected[0]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("hurst", [0.1, 0.8])
def test_the_streaming_factor_stays_exact_over_many_blocks(hurst):
    noise, steps = Noise(hurst, 0.5), 2000
    grid = TimeGrid.union(0.25, [steps])
    sampler = build_sampler("streaming", noise, grid, np.zeros(1), np.zeros(steps, int))
    rows = iter(np.eye(steps))

    class Identity(Unit):
        def fill(self, out, first, stop):
            out[0, first:stop] = [next(rows) for _ in range(first, stop)]

    (factor,) = drawn(sampler, Identity(0))
    expected = toeplitz(noise.autocovariance(0.25 / steps, steps, np.zeros(1))[0])
    assert np.abs(factor @ factor.T - expected).max() < 1e-12 * expected[0, 0]


@pytest.mark.parametrize(
    ("hurst", "mu", "steps"), [(0.3, 2.0, 16), (0.7, 0.0, 300), (1.7, 1.0, 3000)]
)
def test_sampled_paths_have_the_variance_of_the_motion(hurst, mu, steps):
    count = 2000
    paths = tfspde.sample_paths(
        hurst=hurst, mu=mu, steps=steps, final_time=2.0, paths=count, seed=1
    )
    assert paths.shape == (count, steps + 1)
    assert not paths[:, 0].any()
    for index in (1, steps // 2, steps):
        expected = plain.increment_covariance(hurst, mu, 2.0 * index / steps, 1)[0, 0]
        assert abs(np.mean(paths[:, index] ** 2) / expected - 1) < 4 * np.sqrt(2 / count)


def test_a_seed_fixes_the_paths():
    first, again, other = (
        tfspde.sample_paths(hurst=0.4, mu=1, steps=9, seed=s) for s in (5, 5, None)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


GOOD_ARGUMENTS = {
    "sample_paths": {"hurst": 0.4, "mu": 1, "steps": 9, "final_time": 2, "paths": 2, "seed": 1},
    "increment_covariance": {"hurst": 0.4, "mu": 1, "step": 0.1, "lags": 3},
}


@pytest.mark.parametrize("function", GOOD_ARGUMENTS)
@pytest.mark.parametrize(
    "bad", [np.array([1, 2]), np.array([1]), [1, 2], "many", 1j, np.complex64(1), {}, np.nan]
)
def test_an_argument_of_the_wrong_type_is_named(function, bad):
    good = GOOD_ARGUMENTS[function]
    for name in good:
        with pytest.raises(ValueError, match=f"^{name} = .* must be"):
            getattr(tfspde, function)(**good | {name: bad})


@pytest.mark.parametrize(
    ("name", "bad", "advice"),
    [
        ("hurst", np.linspace(0.1, 0.9, 500), "one call for each"),
        ("hurst", None, "one real number"),
        ("mu", 10**400, "one real number"),
        ("steps", 0, "an integer from 1"),
        ("steps", 2.5, "an integer from 1"),
        ("paths", -1, "an integer from 1"),
        ("final_time", 0, "positive"),
    ],
    ids=range(7),
)
def test_a_bad_argument_gets_short_advice(name, bad, advice):
    with pytest.raises(ValueError, match=f"^{name} = .{{1,50}} must be .*{advice}"):
        tfspde.sample_paths(**GOOD_ARGUMENTS["sample_paths"] | {name: bad})


def test_numpys_scalars_serve_as_numbers():
    given = tfspde.sample_paths(
        hurst=np.array(0.5), mu=np.float32(1), steps=np.int8(127), seed=np.uint8(1)
    )
    np.testing.assert_array_equal(given, tfspde.sample_paths(hurst=0.5, mu=1, steps=127, seed=1))


def test_the_inlined_generator_is_numpys_sfc64():
    generator = np.random.SFC64(7)
    state = generator.state["state"]["state"].copy()
    assert [next_bits(state) for _ in range(100)] == generator.random_raw(100).tolist()


def test_the_ziggurats_layers_have_equal_areas():
    widths = layers()
    areas = widths[1:-1] * np.diff(np.exp(-(widths[1:] ** 2) / 2))
    base = widths[1] * np.exp(-(widths[1] ** 2) / 2) + np.sqrt(2 * np.pi) * stats.norm.sf(widths[1])
    np.testing.assert_allclose(areas, base, rtol=1e-9)


@pytest.mark.slow
def test_normals_fit_their_law_out_to_the_tails():
    normals, values = streams(11, [0]), np.empty(4_000_000)
    edges = np.array([-99, -4.6, -4.3, *np.linspace(-4, 4, 321), 4.3, 4.6, 99])
    counts = 0
    for _ in range(10):
        normals.fill(values[None, None])
        counts += np.histogram(values, edges)[0]
    expected = 10 * len(values) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(counts, expected).pvalue > 1e-3
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 4.5
    assert abs(values[1:] @ values[:-1]) < 4 * np.sqrt(len(values))


@pytest.mark.slow
def test_eight_streams_at_once_give_what_each_gives_alone():
    across, apart = np.empty((200_000, 8)), np.empty((8, 1, 200_000))
    fill_across(streams(3, range(8)).words, ziggurat(), across.ravel(), 0, np.ones(100_000), 1)
    streams(3, range(8)).fill(apart)
    assert np.abs(apart).max() > layers()[1]
    np.testing.assert_array_equal(across.T, apart[:, 0])


@pytest.mark.parametrize("hurst", [0.5, 0.7, 1.7])
@pytest.mark.parametrize("steps", [[30], [8, 12], [500]])
def test_noise_depends_on_neither_the_batch_nor_the_memory(hurst, steps):
    grid, noise = TimeGrid.union(1.0, steps), Noise(hurst, float(hurst != 0.5))
    for rates in (np.zeros(70), np.arange(70.0)):
        sampler = choose_sampler(noise, grid, rates, draws=1000)
        whole = drawn(sampler, streams(1, range(8)))
        np.testing.assert_array_equal(drawn(sampler, streams(1, [6, 2])), whole[[6, 2]])
        np.testing.assert_allclose(
            drawn(sampler, streams(1, range(8)), 0), whole, rtol=0, atol=1e-14
        )


@pytest.mark.parametrize(("hurst", "mu"), NOISES)
def test_covariances_between_the_nodes_of_a_table_are_right_to_rounding(hurst, mu):
    rates, noise = np.r_[-20, 0, np.geomspace(0.1, 1e7, 1500)], Noise(hurst, mu)
    table, some = RateTable.of(rates, 0.01), np.arange(0, len(rates), 7)
    assert len(table.nodes) < 300
    found = table.at(noise.autocovariance(0.01, 50, table.nodes), some)
    expected = noise.autocovariance(0.01, 50, rates[some])
    assert (np.abs(found - expected) < 1e-12 * expected[:, :1]).all()


def test_roots_that_are_worked_out_on_the_way_are_those_of_the_table(monkeypatch):
    def noise():
        rates = np.geomspace(1, 1e3, 400)
        sampler = choose_sampler(Noise(0.7, 1.0), TimeGrid.union(1.0, [300]), rates, draws=1000)
        return drawn(sampler, streams(0, [0]))

    tabled = noise()
    monkeypatch.setattr("tfspde.spde.noise.circulant._MAX_TABULATED_DEVIATIONS", 0)
    np.testing.assert_allclose(noise(), tabled, rtol=0, atol=1e-15)
    monkeypatch.setattr("tfspde.spde.noise.synthesis._MAX_COMPILED_SIZE", 0)
    np.testing.assert_allclose(noise(), tabled, rtol=0, atol=1e-15)
