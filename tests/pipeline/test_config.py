import pytest

from flight.errors import InputError
from pipeline.options import FlyOptions
from pipeline.options.config import Given
from tests.support import ROOT


def loaded(tmp_path, text, encoding="utf-8", **flags):
    (tmp_path / "config.yaml").write_text(text, encoding)
    return Given.read([tmp_path / "config.yaml"], flags).resolve(FlyOptions)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_as_its_writer_meant_it_and_flags_win(tmp_path, encoding):
    text = "Learning-Rate: 1e-3\r\nseed: 010\r\nname: no\r\nlipschitz: 2\r\nrealtime: yes\r\n"
    options = loaded(tmp_path, text, encoding, lipschitz="0.5")
    assert (options.learning_rate, options.seed, options.name) == (0.001, 10, "no")
    assert (options.lipschitz, options.realtime) == (0.5, True)


def test_the_example_loads():
    assert Given.read([ROOT / "examples/flight.yaml"], {}).resolve(FlyOptions).reference[1] == 0.8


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
