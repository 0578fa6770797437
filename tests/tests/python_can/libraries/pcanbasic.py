"""PEAK's PCAN-Basic on a bus at 250 kbit/s. At any other rate it queues status messages."""

import can
from can.interfaces.pcan import basic, pcan
from wire import Wire


class Library:
    def GetValue(self, channel, parameter):
        return basic.PCAN_ERROR_OK, b"4.9.0"

    def SetValue(self, channel, parameter, value):
        return basic.PCAN_ERROR_OK

    def Initialize(self, channel, rate, *port):
        is_right = rate.value == basic.PCAN_BAUD_250K.value
        self.wire = Wire() if is_right else None
        self.statuses = 0 if is_right else 3
        return basic.PCAN_ERROR_OK

    def Uninitialize(self, channel):
        if self.wire:
            self.wire.close()

    def Read(self, channel):
        message, result = basic.TPCANMsg(), basic.PCAN_ERROR_OK
        if self.statuses:
            self.statuses -= 1
            message.ID, message.LEN, message.MSGTYPE = 1, 4, basic.PCAN_MESSAGE_STATUS
            message.DATA[3] = basic.PCAN_ERROR_BUSHEAVY
        elif self.wire and not self.wire.frames.empty():
            frame = self.wire.frames.get()
            message.ID, message.LEN = frame.arbitration_id, frame.dlc
            message.DATA[: frame.dlc] = frame.data
        else:
            result = basic.PCAN_ERROR_QRCVEMPTY
        return result, message, basic.TPCANTimestamp()

    def Write(self, channel, message):
        frame = can.Message(
            arbitration_id=message.ID,
            is_extended_id=False,
            is_remote_frame=bool(message.MSGTYPE & basic.PCAN_MESSAGE_RTR.value),
            dlc=message.LEN,
            data=message.DATA[: message.LEN],
        )
        self.wire.send(frame)
        return basic.PCAN_ERROR_OK


pcan.PCANBasic = Library
pcan.HAS_EVENTS = False
