"""A CANlib of Kvaser's that lacks the request which python-can has made since 4.6."""

from can.interfaces.kvaser import canlib, constants


def canIoCtl(handle, request, *value):
    if request == constants.canIOCTL_SET_LOCAL_TXACK:
        raise canlib.CANLIBOperationError(canIoCtl, -1, ())


def canGetErrorText(code, text, size):
    text.value = b"Error in parameter"


canlib.canIoCtlInit, canlib.canGetErrorText = canIoCtl, canGetErrorText
for name in ("canGetNumberOfChannels", "canOpenChannel", "canSetBusParams"):
    setattr(canlib, name, lambda *arguments: 0)
