"""IXXAT's VCI library, with two devices. FAULT gives the controller's status bits."""

import ctypes
import queue

import can
import can.ctypesutil
from wire import FAULT, Wire, log

# python-can defines this only on Windows.
can.ctypesutil.HRESULT = ctypes.c_long

from can.interfaces.ixxat import canlib_vcinpl
from can.interfaces.ixxat.exceptions import VCIError, VCITimeout


class Library:
    def __getattr__(self, name):
        return lambda *arguments: 0

    def vciEnumDeviceOpen(self, handle):
        self.devices = iter([b"HW100", b"HW200"])

    def vciEnumDeviceNext(self, handle, info):
        self.device = info._obj.UniqueHardwareId.AsChar = next(self.devices)

    def canChannelOpen(self, device, channel, exclusive, handle):
        if channel > 0:
            raise VCIError("Index out of bounds")

    def canChannelInitialize(self, handle, receive_size, *others):
        log("opened", self.device.decode(), "with a FIFO of", receive_size)

    def canControlInitialize(self, *arguments):
        self.wire = Wire()

    def canControlGetCaps(self, handle, capabilities):
        capabilities._obj.dwClockFreq = capabilities._obj.dwTscDivisor = 1

    def canControlGetStatus(self, handle, status):
        status._obj.dwStatus = int(FAULT or "0")

    def canChannelWaitRxEvent(self, handle, milliseconds):
        if self.wire.frames.empty():
            raise VCITimeout()

    def canChannelPeekMessage(self, handle, message):
        self.canChannelReadMessage(handle, 0, message)

    def canChannelReadMessage(self, handle, milliseconds, message):
        try:
            frame = self.wire.frames.get(timeout=milliseconds / 1000)
        except queue.Empty:
            raise VCITimeout() from None
        message._obj.dwMsgId = frame.arbitration_id
        message._obj.uMsgInfo.Bits.dlc = frame.dlc
        message._obj.abData[: frame.dlc] = frame.data

    def canChannelSendMessage(self, handle, milliseconds, message):
        bits = message.uMsgInfo.Bits
        frame = can.Message(
            arbitration_id=message.dwMsgId,
            is_extended_id=False,
            is_remote_frame=bool(bits.rtr),
            dlc=bits.dlc,
            data=message.abData[: bits.dlc],
        )
        self.wire.send(frame)


canlib_vcinpl._canlib = Library()
