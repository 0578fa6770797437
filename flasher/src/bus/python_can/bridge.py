"""Carries CAN frames between elmbflash and python-can.

Each line starts with the number of a link, which is one open channel. Frames go both ways as
slcan lines, and `z` says that the driver has taken one. All else is `!WORD TEXT`; elmbflash
says `!list`, `!open normal|listen BITRATE INTERFACE CHANNEL` and `!close`. The interface and
the channel are in hexadecimal. The bridge ends when its input does, however elmbflash has ended.
"""

# Drivers raise exceptions of every kind, and each must reach the user as a message.
# ruff: noqa: BLE001

from __future__ import annotations

import faulthandler
import logging
import os
import queue
import signal
import sys
import threading
import time
from typing import TYPE_CHECKING, BinaryIO, NoReturn

import vendors
from vendors import explain

if TYPE_CHECKING:
    # `main` imports it, once nothing that it prints can reach elmbflash.
    import can  # noqa: TC004

# Seconds for which a driver may keep failing, take to close, and freeze the interpreter.
PATIENCE = 1.0
CLOSING_TIME = 2.0
FROZEN_TIME = 10.0

FIRST_LINK = "0"

# These are no hardware, are listed by elmbflash itself, or are found through the network.
UNLISTED = {"serial", "slcan", "socketcan", "socketcand", "udp_multicast", "virtual"}


class Host:
    """The pipes to elmbflash, out of reach of a driver that prints or reads."""

    def __init__(self) -> None:
        self._output = os.fdopen(os.dup(1), "wb")
        self._lock = threading.Lock()
        self.orders: queue.Queue[tuple[str, str] | None] = queue.Queue()
        self.links: dict[str, Link] = {}
        source = os.fdopen(os.dup(0), "rb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        threading.Thread(target=self._read, args=(source,), daemon=True).start()

    def _read(self, source: BinaryIO) -> None:
        try:
            for line in source:
                number, text = line.decode().strip().split(" ", 1)
                if text.startswith("!"):
                    self.orders.put((number, text[1:]))
                elif number in self.links:
                    self.links[number].outgoing.put(text)
        finally:
            self.orders.put(None)
            time.sleep(CLOSING_TIME)
            os._exit(1)

    def write(self, line: str) -> None:
        with self._lock:
            try:
                self._output.write(f"{line}\n".encode(errors="replace"))
                self._output.flush()
            except OSError:
                self.orders.put(None)

    def tell(self, number: str, word: str, text: str = "") -> None:
        self.write(f"\n{number} !{word} {' '.join(text.split())}")

    def give_up(self, word: str, text: str) -> NoReturn:
        self.tell(FIRST_LINK, word, text)
        os._exit(1)


def end_if_frozen() -> None:
    """A driver that hangs with the interpreter's lock would keep the input's end unseen."""
    with open(os.devnull, "w") as nowhere:
        while True:
            faulthandler.dump_traceback_later(FROZEN_TIME, exit=True, file=nowhere)
            time.sleep(1)


def encode(message: can.Message) -> str:
    kind = "r" if message.is_remote_frame else "t"
    kind, digits = (kind.upper(), 8) if message.is_extended_id else (kind, 3)
    data = "" if message.is_remote_frame else message.data[:8].hex().upper()
    length = min(message.dlc, 8) if message.is_remote_frame else len(data) // 2
    return f"{kind}{message.arbitration_id:0{digits}X}{length}{data}"


def decode(line: str) -> can.Message:
    end = 9 if line[0].isupper() else 4
    return can.Message(
        arbitration_id=int(line[1:end], 16),
        is_extended_id=line[0].isupper(),
        is_remote_frame=line[0] in "rR",
        dlc=int(line[end]),
        data=bytes.fromhex(line[end + 1 :]),
    )


def list_channels(host: Host) -> None:
    for interface in sorted(can.VALID_INTERFACES - UNLISTED):
        try:
            configs = vendors.find_channels(interface)
        except Exception:
            logging.getLogger("can").exception("cannot list %s", interface)
            continue
        for config, channel in zip(configs, vendors.name_channels(interface, configs)):
            keys = ("device_name", "serial", "device_number", "unique_hardware_id")
            details = [f"{key}={config[key]}" for key in keys if key in config]
            host.tell(FIRST_LINK, "channel", f"python-can:{interface}:{channel}")
            host.tell(FIRST_LINK, "details", ", ".join(details))
    host.tell(FIRST_LINK, "ready")


class Link:
    """An open channel, with a thread for each direction."""

    def __init__(
        self, host: Host, number: str, interface: str, bus: can.BusABC
    ) -> None:
        self.host, self.number, self.interface, self.bus = host, number, interface, bus
        self.outgoing: queue.Queue[str | None] = queue.Queue()
        self.closing = threading.Event()
        self.sender = threading.Thread(target=self.send_all, daemon=True)
        self.receiver = threading.Thread(target=self.receive_all, daemon=True)

    def start(self) -> None:
        self.host.tell(self.number, "ready")
        self.sender.start()
        self.receiver.start()

    def close(self) -> None:
        self.outgoing.put(None)
        self.sender.join(PATIENCE)
        self.closing.set()
        self.receiver.join(PATIENCE)
        try:
            self.bus.shutdown()
        except Exception:
            # The other links go on.
            logging.getLogger("can").exception("cannot close %s", self.interface)

    def send_all(self) -> None:
        try:
            for message in map(decode, iter(self.outgoing.get, None)):
                lacks_remote = self.interface in vendors.WITHOUT_REMOTE_FRAMES
                if not (message.is_remote_frame and lacks_remote):
                    self.send(message)
                self.host.write(f"{self.number} z")
        except Exception as error:
            word = "full" if vendors.is_full(self.interface, error) else "failed"
            self.host.tell(self.number, word, explain(error))

    def send(self, message: can.Message) -> None:
        """A driver that raises has not taken the frame, so it is offered again."""
        deadline, pause = time.monotonic() + PATIENCE, 0.0005
        while True:
            try:
                return self.bus.send(message, vendors.SEND_TIMEOUTS.get(self.interface))
            except Exception as error:
                code = vendors.systec_code(error)
                if code is not None and code >= vendors.SYSTEC_WARNINGS:
                    return None
                is_refusal = isinstance(error, can.CanError) or code is not None
                if not is_refusal or time.monotonic() > deadline:
                    raise
            time.sleep(pause)
            pause = min(2 * pause, 0.02)

    def receive_all(self) -> None:
        """Drivers raise for an overrun or a damaged frame too, so only lasting errors count."""
        failing_since = None
        while not self.closing.is_set():
            try:
                message = vendors.receive(self.bus, self.interface, 0.05)
                failing_since = None
            except Exception as error:
                failing_since = failing_since or time.monotonic()
                if time.monotonic() > failing_since + PATIENCE:
                    return self.host.tell(self.number, "failed", explain(error))
                time.sleep(0.001)
                continue
            # `is_rx` does not tell our own frames: SocketCAN clears it for any local sender.
            if message is not None and not (message.is_error_frame or message.is_fd):
                self.host.write(f"{self.number} {encode(message)}")


def open_link(host: Host, number: str, mode: str, bitrate: str, *place: str) -> None:
    interface, channel = (bytes.fromhex(part).decode() for part in place)
    if interface not in can.VALID_INTERFACES:
        return host.tell(
            number, "no-interface", ", ".join(sorted(can.VALID_INTERFACES))
        )
    try:
        bus = vendors.open_bus(interface, channel, int(bitrate), mode == "listen")
    except Exception as error:
        return host.tell(number, *vendors.why_not_opened(interface, error))
    host.links[number] = Link(host, number, interface, bus)
    host.links[number].start()


def obey(host: Host) -> None:
    for number, order in iter(host.orders.get, None):
        word, *arguments = order.split()
        if word == "list":
            list_channels(host)
        elif word == "open":
            open_link(host, number, *arguments)
        else:
            if number in host.links:
                host.links.pop(number).close()
            host.tell(number, "closed")
    for link in host.links.values():
        link.close()


def main() -> None:
    global can

    # elmbflash needs the bus for a moment more after these, to put modules in order.
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    host = Host()
    threading.Thread(target=end_if_frozen, daemon=True).start()
    # A driver that polls must not keep frames waiting for the default 5 ms.
    sys.setswitchinterval(0.0005)
    try:
        import can
    except Exception as error:
        host.give_up("no-python-can", explain(error))
    if not hasattr(can, "CanInterfaceNotImplementedError"):
        host.give_up("no-python-can", "its module `can` is not python-can 4 or later")
    host.tell(FIRST_LINK, "python-can")
    obey(host)
    # A driver's threads may never end by themselves.
    os._exit(0)


if __name__ == "__main__":
    main()
