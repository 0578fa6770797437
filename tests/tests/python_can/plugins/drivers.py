"""Stand-ins for vendors' drivers, which python-can takes as plug-ins in place of its own.

Each passes frames to an slcan adapter, and signals a full queue as the module that it
replaces does in python-can 4.6. The variable FAULT makes them misbehave.
"""

import ctypes
import json
import os
import queue
import sys
import time
from pathlib import Path

import can
from can.interfaces.slcan import slcanBus

FAULT = os.environ.get("FAULT", "")


class Driver(slcanBus):
    def __init__(self, channel, **settings):
        Path("pid").write_text(str(os.getpid()))
        with Path("opened").open("a") as log:
            print(json.dumps({"channel": channel, **settings}, default=str), file=log)
        if FAULT == "never-opens":
            time.sleep(600)
        if channel not in (0, "CAN0"):
            raise can.CanInitializationError(f"no channel {channel}")
        self.offered = 0
        self.echoes = queue.SimpleQueue()
        self.chatter()
        super().__init__(os.environ["PORT"], sleep_after_open=0, **settings)

    def chatter(self):
        if FAULT == "noisy":
            print("!failed from Python", flush=True)
            os.write(1, b"t59F88008100000000206\n\xff")
            os.write(2, b"." * 1000)
            sys.stdin.read()

    def full(self, timeout):
        raise can.CanOperationError("Transmit buffer full")

    def send(self, msg, timeout=None):
        self.offered += 1
        self.chatter()
        if FAULT == "full" or (FAULT == "busy" and self.offered % 5 < 2):
            self.full(timeout)
        if FAULT == "crashes":
            os.write(2, b"access violation\n")
            os._exit(70)
        if FAULT == "hangs":
            time.sleep(600)
        if FAULT == "freezes":
            Path("frozen").touch()
            ctypes.PyDLL(None).sleep(600)
        super().send(msg)
        if FAULT == "echoes":
            self.echoes.put(msg)

    def _recv_internal(self, timeout):
        if FAULT == "unplugged":
            raise can.CanOperationError("the device is gone")
        if not self.echoes.empty():
            return self.echoes.get(), False
        message, filtered = super()._recv_internal(min(timeout, 0.001))
        if message and FAULT == "noisy":
            self.echoes.put(can.Message(arbitration_id=0x59F, is_error_frame=True))
            # As SocketCAN marks what any program on this computer has sent.
            message.is_rx = False
        return message, filtered

    def shutdown(self):
        Path("closed").touch()
        super().shutdown()


class Kvaser(Driver):
    def full(self, timeout):
        raise can.CanOperationError("Function canWrite failed", -13)

    @staticmethod
    def _detect_available_configs():
        return [{"channel": 0, "device_name": "Leaf Light\nv2"}]


class Pcan(Driver):
    def full(self, timeout):
        from can.interfaces.pcan.pcan import PcanCanOperationError

        raise PcanCanOperationError("Failed to send: Transmit queue is full")

    @staticmethod
    def _detect_available_configs():
        raise OSError("one driver's failure must not hide the others")


class Systec(Driver):
    def full(self, timeout):
        from can.interfaces.systec.constants import ReturnCode
        from can.interfaces.systec.exceptions import UcanError, UcanException

        try:
            raise UcanError(ReturnCode(ReturnCode.ERR_DLL_TXFULL), self.send, ())
        except UcanException as exception:
            raise can.CanOperationError() from exception


class Nican(Driver):
    def full(self, timeout):
        raise can.CanOperationError("ncWrite failed", ctypes.c_int32(0xBFF62008).value)


class Nixnet(Driver):
    def full(self, timeout):
        time.sleep(600 if timeout is None else 0)
        raise can.CanOperationError("The operation timed out. (Err.EVENT_TIMEOUT)")


class Vector(Driver):
    def full(self, timeout):
        from can.interfaces.vector.exceptions import VectorOperationError

        raise VectorOperationError(11, "XL_ERR_QUEUE_IS_FULL", "xlCanTransmit")

    @staticmethod
    def _detect_available_configs():
        return [{"channel": 0, "channel_index": 2}]


class Ixxat(Driver):
    def full(self, timeout):
        # Its VCITimeout and VCIError, whose module loads only on Windows.
        kind = can.CanTimeoutError if timeout else can.CanOperationError
        raise kind("a text in the system's language")
