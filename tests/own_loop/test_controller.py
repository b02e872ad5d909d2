"""`lipflight.Controller` in loops of any rate, with good and with bad numbers."""

import math
import tracemalloc

import numpy as np
import pytest
from numba.core import event

import lipflight
from analysis.replay import planar_column
from flight.control.planar import PlanarController
from tests.own_loops import VEHICLES, fly_loop, multisine, pair, rms
from tests.support import flown

LAWS = ("lipnet", "hybrid", "linear", "observer", "nnet", "none")
EPOCH_S = 1_800_000_000.123


def error_of(name, rate_hz, jitter, track=False, **options):
    vehicle = VEHICLES[name]()
    controller = lipflight.Controller(**{"adapt": "hybrid", "delay_s": vehicle.delay_s, **options})
    result = fly_loop(controller.step, vehicle, rate_hz, jitter, track=track)
    return result.rms_position() if track else result.rms_model()


def adjustments(controller, stamps_s, times_s=None):
    """Return δu for a multisine, and a measurement of 70 % of it."""
    wanted = multisine(stamps_s if times_s is None else times_s)
    ticks = zip(stamps_s, wanted, strict=True)
    return (
        np.array([complex(*controller.step(t, pair(u), pair(0.7 * u))) for t, u in ticks]) - wanted
    )


@pytest.fixture
def law_steps(monkeypatch):
    """Collects the (measured, wanted) of each step of the law."""
    steps, adjust = [], PlanarController.adjust
    monkeypatch.setattr(
        PlanarController, "adjust", lambda law, *given: steps.append(given) or adjust(law, *given)
    )
    return steps


@pytest.mark.parametrize("start_s", [0, EPOCH_S])
@pytest.mark.parametrize("adapt", LAWS)
def test_at_50_hz_it_is_the_law_of_a_flight(adapt, start_s):
    log = flown(adapt=adapt, duration=6, learning_rate=0.01 if adapt == "nnet" else 0.8)
    controller, ours = lipflight.Controller(**log.controller.model_dump()), []
    columns = [planar_column(log, name) for name in ("u_{}", "a{}", "cmd_a{}")]
    for time_s, wanted, measured, sent in zip(log.column("t"), *columns, strict=True):
        ours.append(
            complex(*controller.step(start_s + time_s, pair(wanted), pair(measured))) - wanted
        )
        controller.report_sent(pair(sent))
    np.testing.assert_allclose(ours, planar_column(log, "du_{}"), rtol=0, atol=1e-9)
    assert not any(controller.counts.values())


@pytest.mark.parametrize("name", ["weak", "second-order"])
def test_the_hybrid_is_as_good_at_other_rates(name):
    even = error_of(name, 50, 0)
    assert even < error_of(name, 50, 0, adapt="none") / 4
    for rate_hz, ratio in {20: 1.7, 30: 1.2, 50: 1.1, 100: 1.1, 500: 1.1}.items():
        assert error_of(name, rate_hz, 0.2) < ratio * even, rate_hz


@pytest.mark.slow
@pytest.mark.parametrize("track", [False, True])
def test_on_rotorpy_the_hybrid_is_as_good_at_30_and_100_hz(track):
    even = error_of("hummingbird", 50, 0, track)
    # This tracker ignores the reference model's lag, and does better on the bare Hummingbird.
    if not track:
        assert even < error_of("hummingbird", 50, 0, adapt="none") / 4
    for rate_hz in (30, 100):
        assert error_of("hummingbird", rate_hz, 0.2, track) < 1.2 * even


@pytest.mark.parametrize("rate_hz", [20, 33, 500])
def test_without_adaptation_the_command_is_untouched(rate_hz):
    stamps_s = np.arange(100) / rate_hz
    assert not adjustments(lipflight.Controller(adapt="none"), stamps_s).any()


def test_a_jittery_50_hz_loop_has_one_step_a_call(law_steps):
    controller, counts = lipflight.Controller(adapt="hybrid"), []
    for stamp_s in np.arange(300) / 50 + np.random.default_rng(0).uniform(-0.004, 0.004, 300):
        law_steps.clear()
        controller.step(EPOCH_S + stamp_s, (1, 0), (1, 0))
        counts.append(len(law_steps))
    assert set(counts) == {1}


@pytest.mark.parametrize("vibration_hz", [49.5, 100.5, 151])
def test_a_vibration_does_not_fold_down_and_the_signal_is_not_delayed(vibration_hz, law_steps):
    controller, times_s = lipflight.Controller(adapt="none"), np.arange(2000) / 500
    law_steps.clear()
    for time_s in times_s:
        measured = math.sin(2 * math.pi * time_s) + math.cos(2 * math.pi * vibration_hz * time_s)
        controller.step(time_s, (0, 0), (measured, 0))
    seen = np.array([measured.real for measured, _ in law_steps])
    # Picking samples would leave 0.7, and the mean alone 0.04.
    assert rms((seen - np.sin(2 * np.pi * times_s[::10]))[3:]) < 0.02


def test_a_slow_sensor_in_a_quick_loop_leaves_no_gaps(law_steps):
    controller = lipflight.Controller(adapt="none")
    law_steps.clear()
    for tick in range(400):
        controller.step(tick / 200, (0, 0), None if tick % 7 else (tick / 200, 0))
    seen = [measured.real for measured, _ in law_steps]
    np.testing.assert_allclose(seen[2:], np.arange(2, len(seen)) / 50)


@pytest.mark.parametrize("clipper", ["controller", "lab"])
def test_a_limit_winds_nothing_up(clipper):
    """It asks for too much for 10 s. What follows must be as if it had not."""
    limit_m_s2, is_ours = 9.81 * math.tan(math.radians(10)), clipper == "controller"
    controller = lipflight.Controller(
        adapt="hybrid", delay_s=0, max_tilt_deg=10 if is_ours else None
    )
    measured, errors = 0.0, []
    for tick in range(1200):
        wanted = 3.0 if tick < 1000 else 0.5
        sent = controller.step(tick / 100, (wanted, 0), (measured, 0))[0]
        if not is_ours:
            sent = min(limit_m_s2, max(-limit_m_s2, sent))
            controller.report_sent((sent, 0))
        assert abs(sent) <= limit_m_s2
        measured += 0.15 * (sent - measured)
        errors.append(measured - wanted)
    assert np.abs(errors[1060:]).max() < 0.15


@pytest.mark.parametrize("adapt", ["lipnet", "hybrid", "observer"])
def test_it_fades_in_and_out(adapt):
    controller, measured, sent = lipflight.Controller(adapt=adapt, delay_s=0), 0.0, []
    for tick in range(1200):
        if tick == 800:
            controller.disengage()
        if tick == 1000:
            controller.engage()
        sent.append(controller.step(tick / 100, (1, 0), (measured, 0))[0])
        measured += 0.1 * (0.7 * sent[-1] - measured)
    assert sent[799] > 1.35 < sent[-1]
    assert set(sent[852:1000]) == {1}
    assert np.abs(np.diff(sent[790:1050])).max() < 0.03


@pytest.mark.parametrize("forward_model", ["blr", "none"])
@pytest.mark.parametrize("adapt", ["lipnet", "hybrid", "linear", "nnet"])
def test_it_learns_nothing_while_disengaged(adapt, forward_model, tmp_path):
    options = {"adapt": adapt, "forward_model": forward_model, "out": tmp_path / "f.parquet"}
    with lipflight.Controller(engaged=False, **options) as controller:
        assert not adjustments(controller, np.arange(100) / 50).any()
    assert controller.log.metadata.final_weights == controller.log.metadata.initial_weights


@pytest.mark.parametrize(
    ("fault", "count", "stamps"),
    [
        ("clock_steps", 1, lambda s: np.r_[s[:200], s[200:] - 1000]),
        ("clock_steps", 1, lambda s: np.r_[s[:200], s[200:] - 0.035]),
        ("clock_steps", 1, lambda s: np.r_[s[:200], 0, s[201:]]),
        ("bad_stamps", 3, lambda s: np.r_[s[:200], np.nan, np.inf, -np.inf, s[203:]]),
        ("bad_stamps", 1, lambda s: np.r_[np.nan, s[1:]]),
    ],
)
def test_a_faulty_clock_is_counted_and_changes_nothing(fault, count, stamps):
    times_s, controller = np.arange(300) / 50, lipflight.Controller(adapt="hybrid")
    expected = adjustments(lipflight.Controller(adapt="hybrid"), times_s)
    found = adjustments(controller, stamps(EPOCH_S + times_s), times_s)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert {key: value for key, value in controller.counts.items() if value} == {fault: count}


def test_a_repeated_call_gets_the_same_answer_and_changes_nothing():
    times_s, controller = np.arange(200) / 50, lipflight.Controller(adapt="hybrid")
    expected = adjustments(lipflight.Controller(adapt="hybrid"), times_s)
    np.testing.assert_allclose(adjustments(controller, times_s.repeat(2)), expected.repeat(2))
    assert controller.counts["repeated_stamps"] == 200


@pytest.mark.parametrize("later_s", [np.zeros(50), np.full(50, np.nan), 20 * np.arange(1, 51)])
def test_without_a_clock_it_fades_out_and_comes_back(later_s):
    controller, times_s = lipflight.Controller(adapt="hybrid"), np.arange(200) / 50
    adjustments(controller, times_s)
    assert adjustments(controller, times_s[-1] + later_s, times_s[:50])[-1] == 0
    adjustments(controller, 5000 + times_s)
    assert controller.engagement == 1


def test_stamps_in_milliseconds_are_named_at_the_end():
    with pytest.warns(UserWarning, match="in seconds"), lipflight.Controller() as controller:
        adjustments(controller, 20 * np.arange(50))


def test_a_jump_of_the_command_is_not_extrapolated(law_steps):
    controller = lipflight.Controller(adapt="none")
    law_steps.clear()
    for tick in range(300):
        controller.step(tick / 47, (tick // 7 % 2, 0), (0, 0))
    assert max(abs(wanted - 0.5) for _, wanted in law_steps) < 0.63


def test_stamps_that_are_coarser_than_the_calls_do_not_disengage():
    controller = lipflight.Controller(adapt="hybrid")
    adjustments(controller, (np.arange(30) / 30).repeat(16))
    assert controller.engagement == 1


@pytest.mark.parametrize("pause_s", [0.3, 30, 1e9, 1e300])
def test_a_pause_is_not_caught_up_on(pause_s, law_steps):
    controller = lipflight.Controller(adapt="hybrid")
    adjustments(controller, np.arange(100) / 50)
    law_steps.clear()
    controller.step(2 + pause_s, (0, 0), (0, 0))
    assert (len(law_steps), controller.counts["pauses"], controller.engagement) == (1, 1, 1)


def test_a_bad_command_is_bridged_and_then_levels():
    controller = lipflight.Controller(adapt="none")
    controller.step(0, (1, 2), None)
    sent = [controller.step(tick / 30, (np.nan, 2), (0, 0)).tolist() for tick in (1, 2, 4, 5)]
    assert sent == [[1, 2], [1, 2], [0, 0], [0, 0]]
    assert (controller.counts["bad_commands"], controller.counts["missing_measurements"]) == (4, 1)


def test_the_hybrid_recovers_from_bad_numbers():
    bad = [None, (np.nan, 0), (np.inf, -np.inf), (1e300, 1e300), (0, 400), (None, None)]
    vehicle, controller = VEHICLES["weak"](), lipflight.Controller(adapt="hybrid")

    def step(time_s, wanted, measured):
        tick = round(100 * time_s)
        measured = bad[tick % 6] if 300 < tick < 400 or tick % 37 == 0 else measured
        return controller.step(time_s, (1e9, 0) if tick == 500 else wanted, measured)

    assert fly_loop(step, vehicle, 100).rms_model() < 0.04


@pytest.mark.parametrize(
    "arguments",
    [(0, (1, 2, 3), (0, 0)), (0, (1, 2), object()), (object(), (1, 2), None), (0, 1.0, None)],
)
def test_a_mistake_in_the_program_raises_only_in_the_first_call(arguments):
    controller = lipflight.Controller(adapt="none")
    with pytest.raises(lipflight.InputError, match="takes"):
        controller.step(*arguments)
    assert controller.step(np.float32(0), np.array([[1], [2]]), [0, 0]).tolist() == [1, 2]
    assert controller.step(*arguments).tolist() == [1, 2]


@pytest.mark.parametrize("options", [{"adapt": "hybrid"}, {"weight_norm": "fixed"}])
def test_a_call_never_compiles(options):
    controller = lipflight.Controller(**options)
    with event.install_recorder("numba:compiler_lock") as compilations:
        adjustments(controller, np.arange(400) / 30)
        controller.step(20, np.array([1, 0]), np.float32([1, 0]))
        controller.disengage()
        controller.step(21, (1, 0), None)
    assert not compilations.buffer


def test_without_a_log_memory_stays_flat():
    controller = lipflight.Controller(adapt="hybrid")
    tracemalloc.start()
    for tick in range(1500):
        controller.step(tick / 50, (math.sin(tick / 9), 0), (0, 0))
    kept_bytes = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept_bytes < 20_000
