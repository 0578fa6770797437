"""Carries CAN frames between elmbflash and python-can.

Arguments: `list`, or `normal|listen INTERFACE CHANNEL BITRATE`.

Frames go both ways as slcan lines, and `z` says that the driver has taken one. All else
is `!WORD TEXT`. The bridge ends when its input does, however elmbflash has ended.
"""

# Drivers raise exceptions of every kind, and each must reach the user as a message.
# ruff: noqa: BLE001

from __future__ import annotations

import faulthandler
import logging
import os
import queue
import re
import signal
import sys
import threading
import time
import traceback
from typing import TYPE_CHECKING, Any, BinaryIO, NoReturn

if TYPE_CHECKING:
    # `main` imports it, once nothing that it prints can reach elmbflash.
    import can  # noqa: TC004

# Seconds for which a driver may keep failing, take to close, and freeze the interpreter.
PATIENCE = 1.0
CLOSING_TIME = 2.0
FROZEN_TIME = 10.0

# These two tell of a full queue only by a time-out. Given one, Kvaser's driver would
# instead wait for each frame to leave.
SEND_TIMEOUTS = {"ixxat": 0.05, "nixnet": 0.05}
# canERR_TXBUFOFL, ERR_DLL_TXFULL, XL_ERR_QUEUE_IS_FULL and CanErrOverflowWrite. PEAK's
# driver gives only a text.
FULL_CODES = {"kvaser": -13, "systec": 0xB, "vector": 11, "nican": -0x4009DFF8}
# From here on, SYSTEC's codes only remark on a call that has succeeded.
SYSTEC_WARNINGS = 0x80
FULL_TEXT = re.compile("full|overflow|no buffer space|timeout|timed out", re.IGNORECASE)

# They are no hardware, elmbflash lists them itself, or looking for them uses the network.
UNLISTED = {"serial", "slcan", "socketcan", "socketcand", "udp_multicast", "virtual"}


class Host:
    """The pipes to elmbflash, out of reach of a driver that prints or reads."""

    def __init__(self) -> None:
        self._output = os.fdopen(os.dup(1), "wb")
        self._lock = threading.Lock()
        self.lines: queue.Queue[str | None] = queue.Queue()
        source = os.fdopen(os.dup(0), "rb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        threading.Thread(target=self._read, args=(source,), daemon=True).start()

    def _read(self, source: BinaryIO) -> None:
        try:
            for line in source:
                self.lines.put(line.decode().strip())
        finally:
            self.lines.put(None)
            time.sleep(CLOSING_TIME)
            os._exit(1)

    def write(self, line: str) -> None:
        with self._lock:
            try:
                self._output.write(f"{line}\n".encode(errors="replace"))
                self._output.flush()
            except OSError:
                self.lines.put(None)

    def tell(self, word: str, text: str = "") -> None:
        self.write(f"\n!{word} {' '.join(text.split())}")

    def give_up(self, word: str, text: str) -> NoReturn:
        self.tell(word, text)
        os._exit(1)


def end_if_frozen() -> None:
    """A driver that hangs with the interpreter's lock would keep the input's end unseen."""
    with open(os.devnull, "w") as nowhere:
        while True:
            faulthandler.dump_traceback_later(FROZEN_TIME, exit=True, file=nowhere)
            time.sleep(1)


def causes(error: BaseException) -> list[BaseException]:
    return [error, *causes(error.__cause__)] if error.__cause__ else [error]


def systec_code(error: BaseException) -> int | None:
    """python-can 4.6 raises TypeError while it looks up the text for any of SYSTEC's codes."""
    if isinstance(error, TypeError):
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if type(frame.f_locals.get("result")).__name__ == "ReturnCode":
                return int(frame.f_locals["result"].value)
    return None


def explain(error: BaseException) -> str:
    code = systec_code(error)
    if code is not None:
        return f"SYSTEC's library returns the code {code:#x}"
    return ": ".join(filter(None, map(str, causes(error)))) or type(error).__name__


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
            configs: list[Any] = list(can.detect_available_configs([interface]))
        except Exception:
            logging.getLogger("can").exception("cannot list %s", interface)
            continue
        for config in configs:
            channel = config.get("channel_index", config.get("channel"))
            keys = ("device_name", "serial", "device_number", "unique_hardware_id")
            details = [f"{key}={config[key]}" for key in keys if key in config]
            host.tell("channel", f"python-can:{interface}:{channel}")
            host.tell("details", ", ".join(details))


def settings(interface: str, bitrate: int, listen: bool) -> dict[str, Any]:
    """What python-can's own configuration may not decide."""
    chosen: dict[str, Any] = {"bitrate": bitrate, "receive_own_messages": False}
    chosen["timing"] = None
    if interface == "vector":
        # Or else the channel would be one that was assigned to CANalyzer.
        chosen["app_name"] = None
    if interface == "pcan":
        from can.interfaces.pcan.basic import PCAN_BITRATES

        # The driver would use 500 kbit/s without a word.
        if bitrate not in PCAN_BITRATES:
            raise ValueError(f"it has no setting for {bitrate} bit/s")
    if listen:
        # Each driver has one of these, or none, and ignores the others.
        chosen.update(listen_only=True, state=can.BusState.PASSIVE, driver_mode=False)
    return chosen


def lacks_driver(interface: str, error: BaseException) -> bool:
    own = OSError if interface == "pcan" else ImportError
    kinds = (can.CanInterfaceNotImplementedError, ImportError, own)
    return isinstance(error, kinds) or "library has not been init" in str(error)


def open_bus(
    host: Host, interface: str, channel: str, bitrate: int, listen: bool
) -> can.BusABC:
    if interface not in can.VALID_INTERFACES:
        host.give_up("no-interface", ", ".join(sorted(can.VALID_INTERFACES)))
    try:
        return can.Bus(
            interface=interface,
            channel=int(channel) if re.fullmatch("[0-9]+", channel) else channel,
            **settings(interface, bitrate, listen),
        )
    except Exception as error:
        # Without its library, this module lacks the names of its functions.
        if interface == "kvaser" and isinstance(error, NameError):
            host.give_up("no-driver", "the CANlib library is not found")
        word = "no-driver" if lacks_driver(interface, error) else "not-opened"
        host.give_up(word, explain(error))


def is_full(interface: str, error: BaseException) -> bool:
    codes = [getattr(cause, "error_code", None) for cause in causes(error)]
    codes.append(systec_code(error))
    return (
        isinstance(error, can.CanTimeoutError)
        or (interface in FULL_CODES and FULL_CODES[interface] in codes)
        or FULL_TEXT.search(explain(error)) is not None
    )


def send(bus: can.BusABC, interface: str, message: can.Message) -> None:
    """A driver that raises has not taken the frame, so it is offered again."""
    deadline, pause = time.monotonic() + PATIENCE, 0.0005
    while True:
        try:
            return bus.send(message, SEND_TIMEOUTS.get(interface))
        except Exception as error:
            code = systec_code(error)
            if code is not None and code >= SYSTEC_WARNINGS:
                return None
            is_refusal = isinstance(error, can.CanError) or code is not None
            if not is_refusal or time.monotonic() > deadline:
                raise
        time.sleep(pause)
        pause = min(2 * pause, 0.02)


def forward(host: Host, bus: can.BusABC, closing: threading.Event) -> None:
    """Drivers raise for an overrun or a damaged frame too, so only lasting errors count."""
    failing_since = None
    while not closing.is_set():
        try:
            message = bus.recv(0.05)
            failing_since = None
        except Exception as error:
            failing_since = failing_since or time.monotonic()
            if time.monotonic() > failing_since + PATIENCE:
                host.tell("failed", explain(error))
                return host.lines.put(None)
            time.sleep(0.001)
            continue
        # `is_rx` does not tell our own frames: SocketCAN clears it for any local sender.
        if message is not None and not (message.is_error_frame or message.is_fd):
            host.write(encode(message))


def carry(host: Host, bus: can.BusABC, interface: str) -> None:
    closing = threading.Event()
    receiver = threading.Thread(target=forward, args=(host, bus, closing), daemon=True)
    host.tell("ready")
    receiver.start()
    try:
        for line in iter(host.lines.get, None):
            send(bus, interface, decode(line))
            host.write("z")
    except Exception as error:
        host.tell("full" if is_full(interface, error) else "failed", explain(error))
    closing.set()
    receiver.join(PATIENCE)
    bus.shutdown()


def main(task: str, *place: str) -> None:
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
    host.tell("python-can")
    if task == "list":
        list_channels(host)
        host.tell("ready")
    else:
        interface, channel, bitrate = place
        bus = open_bus(host, interface, channel, int(bitrate), task == "listen")
        carry(host, bus, interface)
    # A driver's threads may never end by themselves.
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
