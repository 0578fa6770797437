"""What the stand-ins share: the simulated bus behind them, and a log for the test."""

import os
import queue
import threading
from pathlib import Path

from can.interfaces.slcan import slcanBus

FAULT = os.environ.get("FAULT", "")


def log(*words):
    with Path("calls").open("a") as calls:
        print(*words, file=calls)


class Wire:
    """One of the slcan adapters that the variable PORT lists."""

    def __init__(self, index=0, bitrate=125_000, on_frame=lambda: None):
        port = os.environ["PORT"].split()[index]
        self.bus = slcanBus(port, bitrate=bitrate, sleep_after_open=0)
        self.send = self.bus.send
        self.frames = queue.Queue()
        self.is_open = True
        self.reader = threading.Thread(target=self.read, args=(on_frame,), daemon=True)
        self.reader.start()

    def read(self, on_frame):
        while self.is_open:
            if frame := self.bus.recv(0.05):
                self.frames.put(frame)
                on_frame()

    def close(self):
        self.is_open = False
        self.reader.join()
        self.bus.shutdown()
