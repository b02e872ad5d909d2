"""Non-blocking JSON messages between the controller and a helper process."""

import json
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

Message = dict[str, Any]
# A process closes its channel a moment before its exit status can be read.
EXIT_WAIT_S = 0.05


class Channel:
    """One end of a socket pair that carries JSON. `closed` is true once either end has closed."""

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(False)
        self._end = end
        self.closed = False

    def send(self, **message: Any) -> None:
        """Send, or drop the message if the other side has stopped reading."""
        with suppress(OSError):
            self._end.send(json.dumps(message).encode())

    def receive(self, timeout_s: float = 0.0) -> list[Message]:
        """Return all waiting messages, waiting up to `timeout_s` for the first."""
        if timeout_s:
            select.select([] if self.closed else [self._end], [], [], timeout_s)
        messages = []
        while not self.closed:
            try:
                packet = self._end.recv(65536)
            except BlockingIOError:
                break
            except ConnectionResetError:
                # Reported once, ahead of the messages that are still waiting.
                continue
            if packet:
                messages.append(json.loads(packet))
            else:
                self.closed = True
        return messages

    def close(self) -> None:
        """Close this end. The other side then finds its channel `closed`."""
        self.closed = True
        self._end.close()


class HelperProcess:
    """Runs a module as a child process, with a `channel` to it.

    The child has its own process group, so Ctrl-C and a closed terminal do not reach it.
    """

    def __init__(self, module: str, options: Message) -> None:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        paths = [str(Path(__file__).parents[3]), os.environ.get("PYTHONPATH")]
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 (closed in `close`)
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, str(theirs.fileno()), json.dumps(options)],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))},
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=self._errors,
                start_new_session=True,
            )
        self.channel = Channel(ours)

    def exit_reason(self) -> str:
        """Return the signal that ended the process, or else its last line on stderr."""
        with suppress(subprocess.TimeoutExpired, ValueError):
            if (status := self.process.wait(EXIT_WAIT_S)) < 0:
                return f"killed by {signal.Signals(-status).name}"
        self._errors.seek(0)
        lines = self._errors.read().decode(errors="replace").strip().splitlines()
        return lines[-1][:200] if lines else "it gave no reason"

    def close(self) -> None:
        """Close the channel. This does not end the process, which may still have to land."""
        self.channel.close()
        self._errors.close()


def connect_to_parent() -> tuple[Channel, Message]:
    """In a helper process, return the channel to the controller, and the options."""
    return Channel(socket.socket(fileno=int(sys.argv[1]))), json.loads(sys.argv[2])
