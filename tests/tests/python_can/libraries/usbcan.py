"""SYSTEC's USB-CANmodul library. Devices 3 and 4 have two channels each, and open only once."""

import ctypes
import fcntl
import os

import can
from can.interfaces.systec import ucan
from can.interfaces.systec.constants import CbEvent, MsgFrameFormat, ReturnCode
from can.interfaces.systec.structures import CanMsg, HardwareInfoEx, HardwareInitInfo
from wire import Wire, log

DEVICES = (3, 4)
ADVANCED_G4 = 0x1121
callbacks, wires, device_locks = {}, {}, []


def export(function):
    setattr(ucan, function.__name__, function)


def fail(code):
    ucan.check_result(ReturnCode(code), fail, ())


@export
def UcanEnumerateHardware(callback, *filters):
    info = HardwareInfoEx()
    for index, number in enumerate(DEVICES):
        info.m_bDeviceNr, info.m_dwProductCode = number, ADVANCED_G4
        callback(index, False, ctypes.pointer(info), HardwareInitInfo(), None)


@export
def UcanInitHwConnectControlEx(callback, argument):
    if callbacks.setdefault("plug", callback) is not callback:
        fail(ReturnCode.ERR_EXIST)


@export
def UcanInitHardwareEx(handle, number, callback, argument):
    number = DEVICES[0] if number == 255 else number
    if number not in DEVICES:
        fail(ReturnCode.ERR_ILLHW)
    lock = os.open(f"device{number}", os.O_CREAT)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        fail(ReturnCode.ERR_HWINUSE)
    device_locks.append(lock)
    handle._obj.value, callbacks["event"] = number, callback
    log("opened device", number)


@export
def UcanInitCanEx2(handle, channel, parameters):
    if handle.value not in DEVICES or channel not in (0, 1):
        fail(ReturnCode.ERR_ILLCHANNEL)
    notify = callbacks["event"]
    wires[channel] = Wire(
        channel, on_frame=lambda: notify(handle, CbEvent.EVENT_RECEIVE, channel, None)
    )
    log("opened channel", channel)


@export
def UcanGetMsgPending(handle, channel, flags, count):
    count._obj.value = wires[channel].frames.qsize()


@export
def UcanReadCanMsgEx(handle, channel, messages, count):
    frames = wires[channel._obj.value].frames
    count._obj.value = min(frames.qsize(), 1)
    if count._obj.value:
        frame = frames.get()
        messages[0] = CanMsg(frame.arbitration_id, data=frame.data)


@export
def UcanWriteCanMsgEx(handle, channel, messages, count):
    frame = can.Message(
        arbitration_id=messages[0].id,
        is_extended_id=False,
        is_remote_frame=bool(messages[0].frame_format & MsgFrameFormat.MSG_FF_RTR),
        dlc=len(messages[0].data),
        data=[byte & 0xFF for byte in messages[0].data],
    )
    wires[channel].send(frame)


@export
def UcanDeinitCanEx(handle, channel):
    wires.pop(channel).close()


@export
def UcanDeinitHardware(handle):
    os.close(device_locks.pop())
    log("closed the device with", len(wires), "channels open")


ucan.UcanGetHardwareInfoEx2 = ucan.UcanSetAcceptanceEx = lambda *arguments: None
ucan._UCAN_INITIALIZED = True
