"""What each of python-can's drivers needs, as read from the source of python-can 4.6.

The bridge loads this module before python-can may print, so each function imports it.
"""

from __future__ import annotations

import re
import traceback
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import can

# These two tell of a full queue only by a time-out. Given one, Kvaser's driver would
# instead wait for each frame to leave.
SEND_TIMEOUTS = {"ixxat": 0.05, "nixnet": 0.05}
# canERR_TXBUFOFL, ERR_DLL_TXFULL, XL_ERR_QUEUE_IS_FULL and CanErrOverflowWrite. PEAK's
# driver gives only a text.
FULL_CODES = {"kvaser": -13, "systec": 0xB, "vector": 11, "nican": -0x4009DFF8}
FULL_TEXT = re.compile("full|overflow|no buffer space|timeout|timed out", re.IGNORECASE)

# These drivers would send a remote frame as a malformed line, or as a data frame.
WITHOUT_REMOTE_FRAMES = {"socketcand", "neousys"}
# These drivers number the channels of each device from 0. The setting chooses the device.
DEVICE_SETTINGS = {"systec": "device_number", "ixxat": "unique_hardware_id"}

# From here on, SYSTEC's codes only remark on a call that has succeeded.
SYSTEC_WARNINGS = 0x80
SYSTEC_CODES = {3: "another program uses the device", 5: "there is no such device"}

# python-can's default of 16 frames overruns within 2 ms at 1 Mbit/s.
IXXAT_FIFO_SIZE = 4096
IXXAT_REMARKS = {"Data overrun occurred", "Error warning limit exceeded"}

KVASER_IOCTL_FAULT = "canIoCtl failed - Error in parameter"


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
        meaning = f": {SYSTEC_CODES[code]}" if code in SYSTEC_CODES else ""
        return f"SYSTEC's library returns the code {code:#x}{meaning}"
    return ": ".join(filter(None, map(str, causes(error)))) or type(error).__name__


def find_channels(interface: str) -> list[Any]:
    import can

    found = list(can.detect_available_configs([interface]))
    return found or (find_systec_channels() if interface == "systec" else [])


def find_systec_channels() -> list[Any]:
    """python-can 4.6 collects SYSTEC's devices in one class, and looks for them in another."""
    from can.interfaces.systec import ucan

    library: Any = ucan
    found: list[Any] = []

    def note(_index: int, _is_used: int, info: Any, *_rest: Any) -> None:
        # The library's structure is valid only during this call.
        count = 2 if library.UcanServer.check_support_two_channel(info.contents) else 1
        number = info.contents.device_number
        found.extend({"channel": it, "device_number": number} for it in range(count))

    if hasattr(library, "UcanEnumerateHardware"):
        every = (0, -1) * 3
        library.UcanEnumerateHardware(library.EnumCallback(note), None, True, *every)
    return found


def name_channels(interface: str, configs: list[Any]) -> list[str]:
    """A channel is named with its device only where there are several devices."""
    setting = DEVICE_SETTINGS.get(interface)
    has_several = len({config.get(setting) for config in configs}) > 1
    return [
        str(config.get("channel_index", config.get("channel")))
        + (f"@{config[setting]}" if has_several else "")
        for config in configs
    ]


def settings(interface: str, place: str, bitrate: int, listen: bool) -> dict[str, Any]:
    """What python-can's own configuration may not decide."""
    import can

    chosen: dict[str, Any] = {"bitrate": bitrate, "receive_own_messages": False}
    chosen["timing"] = None
    if interface in DEVICE_SETTINGS and "@" in place:
        place, chosen[DEVICE_SETTINGS[interface]] = place.split("@", 1)
    chosen["channel"] = int(place) if re.fullmatch("[0-9]+", place) else place
    if interface == "vector":
        # Or else the channel would be one that was assigned to CANalyzer.
        chosen["app_name"] = None
    if interface == "ixxat":
        chosen["rx_fifo_size"] = IXXAT_FIFO_SIZE
    if interface == "pcan":
        from can.interfaces.pcan.basic import PCAN_BITRATES

        # The driver would use 500 kbit/s without a word.
        if bitrate not in PCAN_BITRATES:
            raise ValueError(f"it has no setting for {bitrate} bit/s")
    if listen:
        # Each driver has one of these, or none, and ignores the others.
        chosen.update(listen_only=True, state=can.BusState.PASSIVE, driver_mode=False)
    return chosen


def open_bus(interface: str, place: str, bitrate: int, listen: bool) -> can.BusABC:
    import can

    if interface == "systec":
        share_systec_device()
    bus = can.Bus(interface=interface, **settings(interface, place, bitrate, listen))
    if interface == "pcan" and hasattr(bus, "m_objPCANBasic"):
        mark_peak_status(bus.m_objPCANBasic)
    return bus


def why_not_opened(interface: str, error: BaseException) -> tuple[str, str]:
    """The word by which elmbflash knows the remedy, and the driver's own text."""
    import can

    # Without its library, this module lacks the names of its functions.
    if interface == "kvaser" and isinstance(error, NameError):
        return "no-driver", "the CANlib library is not found"
    if interface == "kvaser" and KVASER_IOCTL_FAULT in str(error):
        return "kvaser-ioctl", explain(error)
    own = OSError if interface == "pcan" else ImportError
    kinds = (can.CanInterfaceNotImplementedError, ImportError, own)
    lacks_driver = isinstance(error, kinds) or "library has not been init" in str(error)
    return "no-driver" if lacks_driver else "not-opened", explain(error)


def mark_peak_status(library: Any) -> None:
    """python-can passes PEAK's status messages on as data frames, so mark them as errors.

    Switching them off would miss those that were queued while the channel opened.
    """
    from can.interfaces.pcan.basic import PCAN_MESSAGE_ERRFRAME, PCAN_MESSAGE_STATUS

    def marking(read: Any) -> Any:
        def read_and_mark(channel: Any) -> Any:
            result, message, timestamp = read(channel)
            if message is not None and message.MSGTYPE & PCAN_MESSAGE_STATUS.value:
                message.MSGTYPE |= PCAN_MESSAGE_ERRFRAME.value
            return result, message, timestamp

        return read_and_mark

    for name in ("Read", "ReadFD"):
        if hasattr(library, name):
            setattr(library, name, marking(getattr(library, name)))


def share_systec_device() -> None:
    """SYSTEC's library opens a device once, and python-can would open it for each channel.

    One bridge serves one device, so all its channels take the first one's handle.
    """
    from can.interfaces.systec import ucanbus

    base: Any = ucanbus.Ucan
    if hasattr(base, "shares_device"):
        return
    ports: list[Any] = []
    # The library calls back through the port that opened the device, so it must stay alive.
    openers: list[Any] = []

    class Port(base):  # type: ignore[misc]
        shares_device = True

        def __init__(self) -> None:
            super().__init__()
            # The library takes only one callback for plugging and unplugging.
            Port._connect_control_ref = getattr(self, "_connect_control_ref", None)

        def init_hardware(self, *arguments: Any, **device: Any) -> None:
            if ports:
                self._handle: Any = ports[0]._handle
                self._hw_is_initialized = True
            else:
                super().init_hardware(*arguments, **device)
                openers.append(self)
            ports.append(self)

        def init_can(self, *arguments: Any, **parameters: Any) -> None:
            try:
                super().init_can(*arguments, **parameters)
            except Exception:
                self.shutdown()
                raise

        def can_msg_received_event(self, channel: int) -> None:
            for port in ports.copy():
                if port._ch_is_initialized.get(channel, True):
                    port._msg_received_event.set()

        def shutdown(self) -> None:
            ports.remove(self)
            super().shutdown(shutdown_hardware=not ports)

    vars(ucanbus)["Ucan"] = Port


def receive(bus: can.BusABC, interface: str, timeout: float) -> can.Message | None:
    """IXXAT's driver raises at every pause once its FIFO has overrun or a few frames failed.

    It raises the same two texts when it is bus-off as well, so only its state tells.
    """
    import can

    try:
        return bus.recv(timeout)
    except can.CanError as error:
        if interface != "ixxat" or str(error) not in IXXAT_REMARKS:
            raise
    if bus.state is can.BusState.ERROR:
        raise can.CanOperationError(
            "the controller is bus-off, or cannot reach the bus"
        )
    return None


def is_full(interface: str, error: BaseException) -> bool:
    import can

    codes = [getattr(cause, "error_code", None) for cause in causes(error)]
    codes.append(systec_code(error))
    return (
        isinstance(error, can.CanTimeoutError)
        or (interface in FULL_CODES and FULL_CODES[interface] in codes)
        or FULL_TEXT.search(explain(error)) is not None
    )
