"""What a receiver is given, and what it may return, wherever it is called."""

from functools import partial, wraps

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import otfs_jax as oj

slow = pytest.mark.slow
FRAME = oj.Frame(16, 8, 3)
LINK = oj.Link(FRAME, oj.QAM(16), oj.ChannelModel("ETU", 500))
PILOT = oj.SuperimposedPilot(FRAME, 0.3)
DRAW = LINK.draw(jax.random.key(0))


def decorated(function):
    return wraps(function, updated=())(lambda *args, **kw: function(*args, **kw))


WRAPPERS = {
    "jit": jax.jit,
    "filter_jit": eqx.filter_jit,
    "partial": partial,
    "Partial": jax.tree_util.Partial,
    "equinox": eqx.Partial,
    "wraps": decorated,
    "nested": lambda f: partial(jax.jit(jax.tree_util.Partial(partial(f)))),
}
wrappers = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)


def errors(receivers, link=LINK, snr_db=16, **options):
    named = {str(number): each for number, each in enumerate(receivers)}
    points = oj.simulate_ber(link, named, snr_db, frames=20, **options)
    return [point.bit_errors for point in points]


def given(scheme):
    """What a receiver that returns its `locals()` was given."""
    found = scheme(DRAW.noise, LINK, DRAW, jnp.float32(0.1))
    return {name for name, value in found.items() if value is not None} - {"y"}


def everything(
    y,
    frame=None,
    qam=None,
    pilot=None,
    noise_var=None,
    channel=None,
    sent=None,
    code=None,
):
    return locals()


def test_the_layout_and_the_noise_are_given_if_named_and_the_rest_if_required():
    code = oj.frame_code(0.5, LINK.qam, LINK.layout())
    layout = {"frame", "qam", "pilot"}
    assert given(oj.Scheme(everything, code=code)) == layout | {"noise_var"}
    assert given(oj.Scheme(oj.declare(blind=True)(everything))) == layout
    assert given(oj.Scheme(everything)) == layout | {"noise_var"}  # It was not marked.
    insists = oj.declare(blind=True)(lambda y, noise_var: locals())
    assert given(oj.Scheme(insists)) == {"noise_var"}
    needy = oj.Scheme(lambda y, channel, sent, code: locals(), code=code)
    assert given(needy) == {"channel", "sent", "code"}
    bound = oj.Scheme(partial(everything, noise_var=7))
    assert bound(DRAW.noise, LINK, DRAW, jnp.float32(0.1))["noise_var"] == 7


@wrappers
def test_a_wrapper_keeps_what_a_receiver_declares_and_owns(wrap):
    assert oj.Scheme(wrap(oj.ofdm_one_tap)).layout(LINK).frame.waveform == "ofdm"
    blind = oj.Scheme(wrap(oj.Receiver(FRAME, LINK.qam, PILOT)))
    assert blind.layout(LINK).power == PILOT.power
    assert blind.contract.given == ()
    assert oj.Scheme(wrap(oj.mmse)).contract.traits.bias == "mmse"


@slow
@pytest.mark.parametrize("code", [None, 0.7])
@pytest.mark.parametrize(
    "receiver",
    [
        oj.mmse,
        oj.ofdm_one_tap,
        # exp(0) is exact, folded or not. A failed decoding would amplify another's last bit.
        oj.TunedMMSE(FRAME, 1.0),
        oj.Receiver(FRAME, LINK.qam, PILOT, 3, 500, rounds=1, iterations=1),
    ],
    ids=["mmse", "ofdm", "tuned", "blind"],
)
def test_no_wrapper_changes_a_curve(receiver, code):
    forms = [
        receiver,
        *(WRAPPERS[w](receiver) for w in ("jit", "filter_jit", "nested")),
    ]
    plain, *others = errors(forms, snr_db=12, code=code)
    assert plain > 0 and others == pytest.approx([plain] * 3, abs=2)


def test_a_function_of_ones_own_declares_its_bias_and_its_waveform():
    @oj.declare(bias="mmse", waveform="ofdm")
    def mine(y, channel, frame, noise_var=1.0):
        return oj.mmse(y, channel, frame, noise_var)

    own, *others = errors([jax.jit(mine), "ofdm:mmse", oj.ofdm_mmse])
    assert others == [own, own]


def test_a_pilot_is_removed_for_a_receiver_that_takes_none():
    def by_hand(y, channel, frame, noise_var, pilot):
        echoes = oj.demodulate(
            oj.apply_channel(channel, oj.modulate(pilot.grid(), frame)), frame
        )
        return oj.zf((y - echoes) / pilot.data_amplitude, channel, frame)

    forms = [
        oj.Scheme(by_hand, PILOT),
        oj.Scheme(oj.zf, PILOT),
        oj.Scheme(oj.zf, PILOT, linear=True),
    ]
    expected, *others = errors(forms, snr_db=25)
    assert 0 < expected < 1000 and others == [expected] * 2


@slow
def test_a_pilot_is_removed_once_whichever_way_the_receiver_has_it():
    def closure(y, channel, frame, noise_var, qam):
        return oj.detect(y, channel, frame, noise_var, qam, pilot=PILOT)

    def unaware(y, channel, frame, noise_var, qam):
        return oj.detect(y, channel, frame, noise_var, qam)

    forms = [oj.Scheme(f, PILOT) for f in (oj.detect, closure, unaware)]
    with pytest.warns(UserWarning, match="holds a pilot"):
        informed, *others = errors([*forms, partial(oj.detect, pilot=PILOT)], snr_db=20)
    assert 0 < informed < 500 and others == pytest.approx([informed] * 3, abs=2)


def test_a_receiver_that_decides_sees_points_in_place_of_a_guard():
    pilot = oj.EmbeddedPilot(FRAME, 2)
    given = LINK.receive(DRAW, 0.0, pilot), LINK, DRAW, jnp.float32(0)
    linear = oj.Scheme(oj.zf, pilot)(*given)
    np.testing.assert_allclose(linear, DRAW.symbols * pilot.data_mask, atol=1e-2)
    filled = oj.Scheme(lambda y, channel, qam: oj.zf(y, channel, FRAME), pilot)(*given)
    np.testing.assert_allclose(filled, LINK.qam.nearest(filled), atol=1e-2)
    np.testing.assert_allclose(filled * pilot.data_mask, linear, atol=1e-2)


def test_a_receiver_with_no_channel_is_not_helped_by_the_true_one():
    y = LINK.receive(DRAW, 0.1, PILOT)
    assert oj.Scheme(lambda y: y, PILOT)(y, LINK, DRAW, jnp.float32(0.1)) is y


BLIND = oj.Receiver(FRAME, LINK.qam, PILOT)


@pytest.mark.parametrize(
    ("receiver", "message"),
    [
        (lambda y: BLIND(y), r"Scheme\(receiver, pilot\)"),
        (lambda *args, **kwargs: None, "functools.wraps"),
        (
            oj.Scheme(oj.ofdm_one_tap, waveform="afdm"),
            "'ofdm', but the link has 'afdm'",
        ),
        (oj.Scheme(BLIND, ofdm=True), "The receiver is for Frame"),
        (partial(oj.detect, qam=oj.QAM(4)), "is for QAM.order=4"),
        (oj.declare(bias="mmse")(lambda y: y), "declares a bias"),
        (oj.TunedMMSE, "an instance"),
        (lambda y: y.T, r"\(8, 16\).*symbols \(16, 8\).*LLRs \(16, 8, 4\)"),
        (lambda y, own=BLIND: own(y), r"Scheme\(receiver, pilot\)"),
        (lambda y: (y, y), "output is a tuple"),
    ],
)
def test_what_would_give_a_wrong_curve_is_refused(receiver, message):
    with pytest.raises(ValueError, match=message):
        errors([receiver])


SETTINGS = {"pilots": [PILOT]}


def a_helper():
    return PILOT


class ReadsAGlobal:
    def __call__(self, y, channel):
        return y, PILOT


@pytest.mark.parametrize(
    "receiver",
    [
        lambda y, channel, own=PILOT: (y, own),
        lambda y, channel: (y, SETTINGS["pilots"]),
        lambda y, channel: (y, a_helper()),
        lambda y, channel: (y, lambda: PILOT),
        ReadsAGlobal(),
    ],
)
def test_a_receiver_that_reaches_the_pilot_in_any_way_still_gets_it(receiver):
    with pytest.warns(UserWarning, match="holds a pilot"):
        seen, _ = oj.Scheme(receiver, PILOT)(DRAW.noise, LINK, DRAW, jnp.float32(0.1))
    assert seen is DRAW.noise


def test_a_pilot_other_than_the_receivers_own_is_warned_of():
    with pytest.warns(UserWarning, match="not the pilot that is sent"):
        oj.Scheme(BLIND, oj.SuperimposedPilot(FRAME, 0.05)).coded(None, LINK)


def test_a_wrapper_with_its_own_signature_is_called_by_it():
    @wraps(everything)
    def narrower(y, frame):
        return locals()

    assert given(oj.Scheme(narrower)) == {"frame"}


def test_a_declared_model_keeps_its_weights():
    model = oj.declare(waveform="ofdm", bias="mmse")(oj.TunedMMSE(FRAME, 0.1))
    assert len(jax.tree.leaves(model)) == 1
    assert oj.Scheme(model).contract.traits.waveform == "ofdm"
    assert float(oj.Scheme(model).contract.own_noise_var) == pytest.approx(0.1)


def test_hard_bits_are_scored_and_are_soft_enough_for_a_loss():
    def genie(y, sent, qam):
        return qam.decide(sent)

    assert errors([genie]) == [0]
    loss = oj.link_loss(LINK, 10)(genie, jax.random.key(0))
    assert float(loss) == pytest.approx(np.log1p(np.exp(-4)), rel=1e-4)


def test_the_losses_take_symbols_llrs_or_a_detection():
    flat = oj.Link(FRAME, channel=oj.ChannelModel(oj.Profile([0], [0]), 0))
    key = jax.random.key(0)

    def symbols(y, sent, noise_var):
        return sent + jnp.sqrt(noise_var) * DRAW.noise

    def llrs(y, sent, noise_var, qam):
        return qam.llrs(symbols(y, sent, noise_var), noise_var)

    def detection(y, sent, noise_var, qam):
        given = y, sent, noise_var
        return oj.Detection(symbols(*given), noise_var, llrs(*given, qam))

    forms = symbols, llrs, detection
    fitted, own, whole = (float(oj.link_loss(flat, 3)(form, key)) for form in forms)
    assert own == whole and fitted == pytest.approx(own, rel=0.15)
    raw, mean, shrunk = (
        float(oj.link_loss(flat, 3, "symbols")(form, key)) for form in forms
    )
    assert raw == pytest.approx(
        10**-0.3 * float(np.mean(abs(DRAW.noise) ** 2)), rel=1e-4
    )
    assert mean < shrunk < raw


def test_a_loss_on_own_frames_takes_llrs_and_offers_no_truth():
    class Own(eqx.Module):
        pilot: oj.Pilot
        qam: oj.QAM

        def __call__(self, y, frame, noise_var=0.25):
            assert frame == FRAME
            return self.qam.llrs(y, noise_var)

    class Needy(Own):
        def __call__(self, y, channel):
            return y

    y = np.stack([DRAW.symbols] * 2)
    loss = oj.DataLoss(y, np.stack([DRAW.bits] * 2))
    example = jax.tree.map(lambda stack: jnp.asarray(stack[0]), loss.batch(0, 0, 1))
    expected = oj.bit_loss(LINK.qam.llrs(y[0], 0.25), DRAW.bits)
    assert loss(Own(LINK.layout(), LINK.qam), example) == pytest.approx(float(expected))
    with pytest.raises(ValueError, match="asks for the channel"):
        loss(Needy(LINK.layout(), LINK.qam), example)
