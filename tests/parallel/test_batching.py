import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import otfs_jax as oj
from otfs_jax.parallel import platforms
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.simulation import monte_carlo

LINK = oj.Link(oj.Frame(16, 8, 5))
FRAME = LINK.frame
PILOT = oj.SuperimposedPilot(FRAME, 0.2)


def shifted(gain, grid, offset):
    return gain * grid + offset


@pytest.fixture
def as_an_accelerator(monkeypatch):
    """Call this, and the CPU runs the accelerator's code from then on."""

    def switch():
        monkeypatch.setattr(platforms, "is_narrow", lambda platform: False)
        jax.clear_caches()

    yield switch
    jax.clear_caches()


@pytest.mark.parametrize("batch", [(), (0,), (1,), (4,), (9,), (2, 5)])
@pytest.mark.parametrize("cut", [{"together": 2}, {"pace": "slow"}])
def test_frames_keep_their_places_however_they_are_cut(batch, cut):
    rng = np.random.default_rng(0)
    grids = rng.normal(size=(*batch, 64, 64)).astype(np.float32)
    offsets = rng.normal(size=batch[-1:]).astype(np.float32)

    def run(grids, offsets):
        return map_batch(Bound(shifted, 2), (grids, 2), (offsets, 0), **cut)

    for way in run, jax.jit(run):
        found = way(jnp.asarray(grids), jnp.asarray(offsets))
        np.testing.assert_array_equal(found, 2 * grids + offsets[..., None, None])


def test_outside_jit_a_new_batch_size_compiles_nothing(caplog):
    receiver = oj.Receiver(FRAME, LINK.qam, PILOT, 5, 1e3, rounds=0, iterations=2)
    draws = [LINK.draw(jax.random.key(0), batch) for batch in (3, (), 200, (2, 2))]
    logs = []
    for draw in draws:
        caplog.clear()
        with jax.log_compiles():
            receiver(draw.noise)
            oj.mmse(draw.noise, draw.channel, FRAME, 0.1, tolerance=1e-4)
        logs.append(re.findall(r"Compiling jit\((\w+)", caplog.text))
    assert "_work" in logs[0] and not any("_work" in names for names in logs[1:])
    assert not logs[2]


def test_a_slow_function_compiles_once_for_one_frame_and_for_many(caplog):
    with jax.log_compiles():
        for batch in (), (3,), (2, 2):
            grids = jax.device_put(np.ones((*batch, 65, 64), np.float32))
            map_batch(Bound(shifted, 2, offset=1), (grids, 2), pace="slow")
    assert caplog.text.count("Finished XLA compilation of jit(call_briskly)") == 1
    assert "Finished XLA compilation of jit(call)" not in caplog.text


def test_a_gradient_reaches_what_a_function_closes_over_outside_jit():
    def loss(gain):
        return map_batch(
            Bound(lambda grid: gain * grid), (jnp.ones((3, 2, 2)), 2)
        ).sum()

    assert jax.grad(loss)(1.0) == 12


@pytest.mark.slow
def test_the_accelerators_solvers_agree_with_dense_ones(as_an_accelerator, monkeypatch):
    hard = oj.Link(FRAME, channel=oj.ChannelModel(max_doppler=7e3))
    draw = hard.draw(jax.random.key(0), 5)
    noise_var = np.array([1, 1e-1, 1e-2, 1e-4, 1e-6])  # The last needs Cholesky.
    given = hard.receive(draw, noise_var), draw.channel, FRAME
    expected = oj.direct_mmse(*given, noise_var), oj.direct_zf(*given)
    as_an_accelerator()
    monkeypatch.setattr(platforms, "ACCELERATOR_BYTES", 2**19)  # Three frames.
    found = oj.mmse(*given, noise_var), jax.jit(oj.zf)(*given)
    for ours, dense in zip(found, expected, strict=True):
        errors = np.linalg.norm(ours - dense, axis=(1, 2))
        assert (errors < 1e-3 * np.linalg.norm(dense, axis=(1, 2))).all()


@pytest.mark.slow
def test_the_accelerators_zf_with_antennas_agrees_with_a_dense_one(as_an_accelerator):
    model = oj.ChannelModel(receive_antennas=2, send_antennas=2)
    draw = oj.Link(FRAME, channel=model).draw(jax.random.key(0), 2)
    taps = draw.channel.taps
    white = jax.random.normal(jax.random.key(1), taps[1].shape, taps.dtype)  # Needs QR.
    channel = oj.MimoChannel(taps.at[1].set(white), draw.channel.delays)
    given = draw.symbols, channel, FRAME
    expected = oj.direct_zf(*given)
    as_an_accelerator()
    for ours, dense in zip(jax.jit(oj.zf)(*given), expected, strict=True):
        assert np.linalg.norm(ours - dense) < 1e-3 * np.linalg.norm(dense)


@pytest.mark.slow
def test_the_accelerators_receiver_and_gradient_are_the_cpus(as_an_accelerator):
    receiver = oj.Receiver(FRAME, LINK.qam, PILOT, rounds=12)
    draw = LINK.draw(jax.random.key(0), 3)
    y = LINK.receive(draw, [0.2, 0.03, 0.003], PILOT)

    def run():
        def loss(y):
            found = receiver(y)
            return oj.symbol_loss(found, draw.symbols), found.symbols

        counts = oj.simulate_ber(LINK, ["mmse"], 10, frames=9)[0].bit_errors
        return *jax.jit(jax.grad(loss, has_aux=True))(y), counts

    expected = run()
    as_an_accelerator()
    for found, cpu in zip(run(), expected, strict=True):
        assert np.linalg.norm(found - cpu) < 0.02 * np.linalg.norm(cpu)


@pytest.mark.parametrize("hook", ["batching.primitive_batchers", "mlir.lower_fun"])
def test_a_jax_that_lacks_a_hook_gets_no_primitive(hook, monkeypatch):
    assert platforms._PRIMITIVE is not None
    monkeypatch.delattr(f"jax.interpreters.{hook}")
    assert platforms._define_primitive() is None


@pytest.mark.slow
def test_with_no_primitive_results_and_gradients_are_the_same(monkeypatch):
    draw = LINK.draw(jax.random.key(0), 4)
    shared = oj.Channel(draw.channel.taps[0], draw.channel.delays)
    receiver = oj.Receiver(FRAME, LINK.qam, PILOT, rounds=1)

    def solve(y, channel):
        x = jax.vmap(oj.mmse, (0, 0, None, None))(y, channel, FRAME, 0.1)
        others = oj.zf(y, shared, FRAME), oj.direct_mmse(y, channel, FRAME, 0.1)
        slope = jax.grad(lambda c: oj.mmse(y, c, FRAME, 0.1).real.sum())(channel)
        return x, *others, slope.taps, receiver(y).symbols

    mesh = jax.make_mesh((2,), "frames", axis_types=(jax.sharding.AxisType.Auto,))
    sharded = jax.shard_map(
        solve, mesh=mesh, in_specs=jax.P("frames"), out_specs=jax.P("frames")
    )
    given = LINK.receive(draw, 0.1, PILOT), draw.channel
    expected = jax.jit(solve)(*given)
    monkeypatch.setattr(platforms, "_PRIMITIVE", None)
    jax.clear_caches()
    traced = jax.jit(sharded).trace(*given)
    jax.clear_caches()
    assert "otfs_deferred" not in str(traced.jaxpr)
    for found, usual in zip(traced.lower().compile()(*given), expected, strict=True):
        assert np.linalg.norm(found - usual) < 1e-3 * np.linalg.norm(usual)


def test_an_accelerators_batch_follows_its_memory(monkeypatch):
    class Device:
        platform = "gpu"
        memory_stats = staticmethod(lambda: {"bytes_limit": 16 * 2**30})

    monkeypatch.setattr(jax, "local_devices", lambda: [Device])
    mmse = [oj.Scheme(oj.mmse)]
    small = monte_carlo._frames_a_device(oj.Link(), mmse)
    large = monte_carlo._frames_a_device(oj.Link(oj.Frame(1024, 64, 40)), mmse)
    assert 500 < small < 2000 and 10 < large < 50


def test_an_export_takes_the_code_of_its_own_platform():
    """The FFTs show how many frames are worked on at once."""
    link = oj.Link()
    draw = jax.eval_shape(lambda key: link.draw(key, 6), jax.random.key(0))

    def frames_at_once(platform):
        export = jax.export.export(jax.jit(oj.mmse), platforms=[platform])
        text = export(draw.noise, draw.channel, link.frame, 0.1).mlir_module()
        shapes = re.findall(r"stablehlo.fft.*-> tensor<([\dx]+)xcomplex", text)
        return {np.prod(list(map(int, shape.split("x")))) // 2048 for shape in shapes}

    assert frames_at_once("cpu") == {1} and frames_at_once("cuda") == {6}


@pytest.mark.slow
def test_everything_lowers_for_gpus_and_tpus_in_full_single_precision():
    draw = LINK.draw(jax.random.key(0), 2)
    learned = oj.LearnedEstimator(5, 1e3)
    embedded = oj.EmbeddedPilot(FRAME, 5)
    receiver = oj.Receiver(
        FRAME, LINK.qam, embedded, 5, 1e3, estimator=learned, rounds=1
    )
    blind = oj.Receiver(FRAME, LINK.qam, PILOT, rounds=1)

    def loss(y, channel, tuning):
        given = y, channel, FRAME
        outputs = [
            oj.zf(*given),
            oj.mmse(*given, 0.1),
            oj.direct_zf(*given),
            oj.mmse_matrix(channel, FRAME, 0.1) @ y,
            oj.detect(*given, 0.1, LINK.qam, 1).llrs,
            eqx.tree_at(lambda r: r.tuning, receiver, tuning)(y).llrs,
            blind(y).llrs,
        ]
        return sum(output.real.sum() for output in outputs)

    export = jax.export.export(
        jax.jit(jax.value_and_grad(loss, (0, 1, 2))), platforms=("cuda", "tpu")
    )
    text = export(draw.noise, draw.channel, receiver.tuning).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST, HIGHEST" in product for product in products)
    assert "f64" not in re.sub(r'dense<"0x\w+">', "", text) and "callback" not in text
