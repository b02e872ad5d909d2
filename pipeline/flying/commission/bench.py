"""What the steps share: the drone, the person at the terminal, and what has been found."""

import sys
from pathlib import Path
from typing import Any

from flight.errors import InputError
from flight.vehicles.parrot.drone import ParrotDrone
from flight.vehicles.parrot.protocol import Handling
from pipeline.flying.drone_checks import check_link, wait_for_link
from pipeline.options import FlyOptions


class StepFailed(Exception):
    """The message says what is wrong, and how to mend it."""


class Bench:
    """One connection at a time. Close it when the steps are over."""

    def __init__(self, options: FlyOptions) -> None:
        self.options = options
        self.metrics: dict[str, float] = {}
        self.facts: dict[str, object] = {}
        """What the run records of the drone."""
        self.log_path: Path | None = None
        self._parrot: ParrotDrone | None = None

    @property
    def parrot(self) -> ParrotDrone:
        """The connected drone."""
        assert self._parrot is not None
        return self._parrot

    def adopt(self, **settings: Any) -> None:
        """Put settings into the config, and use them from the next connection on."""
        self.options = self.options.model_copy(update=settings)

    def connect(self, at_least_s: float = 0.0) -> ParrotDrone:
        """Connect anew, waiting for `at_least_s` if that is longer than the options say."""
        self.close()
        timeout_s = max(at_least_s, self.options.connect_timeout_s)
        parrot = self._parrot = ParrotDrone(self.options)
        wait_for_link(parrot, self.options.model_copy(update={"connect_timeout_s": timeout_s}))
        if not (link := check_link(parrot, self.options)).passed:
            raise StepFailed(link.detail)
        if self.options.yes and parrot.origin != "emulated":
            raise InputError("A real drone needs a person at the terminal; leave out --yes.")
        return parrot

    def close(self) -> None:
        """Disconnect."""
        if self._parrot:
            self._parrot.close()
        self._parrot = None

    def ask(self, text: str, word: str = "yes") -> None:
        """Go on only if the person types the word."""
        print(f"\n{text}\nType {word}: ", end="", file=sys.stderr, flush=True)
        if self.options.yes:
            print(f"{word} (by --yes)", file=sys.stderr)
        elif sys.stdin.readline().strip().lower() != word:
            raise StepFailed(f"The answer was not `{word}`, so the step was given up.")
        if self._parrot:
            self._parrot.catch_up()

    def handle_emulated(self, handling: Handling) -> None:
        """Have the emulator do what a person was asked to do with a real drone."""
        if self.parrot.origin == "emulated":
            self.parrot.link.channel.send(do="handle", handling=int(handling))
