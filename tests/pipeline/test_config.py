import pytest

import lipflight
from flight.errors import InputError
from pipeline import options
from pipeline.options import FlyOptions
from pipeline.options.config import GivenOptions
from pipeline.release.build import config_text
from tests.support import PATIENCE_S, ROOT, flown, start, wait_until

pytestmark = pytest.mark.usefixtures("blank_figures")


def loaded(tmp_path, text, encoding="utf-8", **flags):
    (tmp_path / "config.yaml").write_text(text, encoding)
    return GivenOptions.read([tmp_path / "config.yaml"], flags).resolve(FlyOptions)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_as_its_writer_meant_it_and_flags_win(tmp_path, encoding):
    text = "Learning-Rate: 1e-3\r\nseed: 010\r\nname: no\r\nlipschitz: 2\r\nrealtime: yes\r\n"
    options = loaded(tmp_path, text, encoding, lipschitz="0.5")
    assert (options.learning_rate, options.seed, options.name) == (0.001, 10, "no")
    assert (options.lipschitz, options.realtime) == (0.5, True)


def test_the_example_loads():
    assert (
        GivenOptions.read([ROOT / "examples/flight.yaml"], {}).resolve(FlyOptions).reference[1]
        == 0.8
    )


ALIAS_BOMB = "a0: &a0 [1]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lipshitz: 1", "unknown key 'lipshitz'; the nearest valid one is 'lipschitz'"),
        ("seed: 1\nseed: 2", "line 2: 'seed' is given twice"),
        ("lipschitz: 0,8", r"config\.yaml: lipschitz cannot be '0,8'"),
        ("duration: 1:30", "duration cannot be"),
        ("reference: [0.3, 1.2, 0.3, 0.7]", "stable"),
        ("- a", "key: value"),
        ("a: [", "not valid YAML"),
        ("a: " + "[" * 5000, "nested"),
        (ALIAS_BOMB, "too many entries"),
    ],
    ids=range(9),
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, text)


@pytest.fixture(scope="module")
def written_configs(tmp_path_factory):
    """Each kind of config that lipflight writes."""
    folder, log = tmp_path_factory.mktemp("configs"), flown(adapt="none", duration=20)
    lipflight.sweep(log, lipschitz=0.5, seeds=1, draws=1, out=folder / "best.yaml")
    with (folder / "best.yaml").open("a") as file:
        file.write(f"gamma_run: {'0' * 32}\n")
    log.samples[["t", "cmd_ax", "ax"]].to_csv(folder / "f.csv", index=False)
    imported = lipflight.import_log(folder / "f.csv", start=1, name="mine")
    for name, released in (("flown", log), ("imported", imported)):
        (folder / f"{name}.yaml").write_text(config_text(released))
    words = ["--drone-port=0", "--mocap-port=0", "--config-out=live.yaml"]
    emulator = start("lipflight", "emulate", *words, cwd=folder)
    live = folder / "live.yaml"
    wait_until(lambda: live.exists() and live.stat().st_size, PATIENCE_S)
    (folder / "emulator.yaml").write_text(live.read_text())
    emulator.kill()
    emulator.communicate()
    return folder


@pytest.mark.parametrize("name", ["best", "flown", "imported", "emulator"])
def test_every_command_accepts_a_config_that_lipflight_wrote(written_configs, name):
    given = GivenOptions.read([written_configs / f"{name}.yaml"], {})
    models = [model for key, model in vars(options).items() if key.endswith("Options")]
    assert len(models) > 10
    for model in models:
        resolved = given.resolve(model)
        if name == "best" and "lipschitz" in model.model_fields:
            assert resolved.lipschitz in (0.5, ("0.5",))


def test_a_sweeps_config_goes_on_to_a_bebop_and_to_an_analysis(written_configs, workspace):
    best, emulator = written_configs / "best.yaml", written_configs / "emulator.yaml"
    flight = GivenOptions.read([best, emulator], {}).resolve(FlyOptions)
    assert (flight.vehicle, flight.lipschitz) == ("bebop", 0.5)
    assert GivenOptions.read([best], {}).resolve(FlyOptions, {"vehicle": "bebop"}).lipschitz == 0.5
    lipflight.write_log(flown(adapt="none", duration=20), "f.parquet")
    result = workspace.json("gamma", "f.parquet", "--config", best)
    assert result["metrics"]["lipschitz_checked"] == 0.5
    assert "flown_plant" not in workspace.client.get_run(result["run_id"]).data.params


def test_a_bebops_own_config_cannot_ask_for_wind(tmp_path):
    with pytest.raises(InputError, match="wind_m_s is for the simulator"):
        loaded(tmp_path, "vehicle: bebop\nwind_m_s: 1")


def test_a_labs_nose_and_an_imports_nose_stay_apart(tmp_path):
    lab, imported, bare = (tmp_path / f"{name}.yaml" for name in ("lab", "imported", "bare"))
    lab.write_text("vehicle: bebop\nnose_deg: 180")
    imported.write_text("map: bebop-mocap-bag\nnose_deg: 90")
    bare.write_text("nose_deg: -90")
    for paths, of_flight, of_import in [
        ([lab], 180, None),
        ([imported], 0, 90),
        ([lab, imported], 180, 90),
        ([bare], -90, -90),
    ]:
        given = GivenOptions.read(paths, {})
        assert given.resolve(FlyOptions).nose_deg == of_flight
        assert given.resolve(options.ImportOptions).nose_deg == of_import
