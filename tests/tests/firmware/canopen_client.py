"""Drives the bootloader with PyPI's canopen and the shipped EDS file, as any master could.

Usage: canopen_client.py PORT NODE EDS (dictionary | (segmented | block | zephyr) BINARY)
"""

import sys
import threading
import time
from pathlib import Path

import canopen
from canopen.objectdictionary import ODVariable

STOP, START, CLEAR, ZEPHYR_CONFIRM = 0, 1, 3, 0x80
IN_PROGRESS = 1
WRITE_ONLY, READ_ONLY, NO_SUB_INDEX = 0x06010001, 0x06010002, 0x06090011


def await_flash(node):
    """Waits until the flash is no longer busy, and fails on any error."""
    while (status := node.sdo["Flash status"][1].raw) & IN_PROGRESS:
        time.sleep(0.02)
    assert status == 0, f"1F57h says {status:#x}"


def update(node, program, block_transfer):
    """The CiA 302-3 sequence. Prints the identity that the module gives the program."""
    control = node.sdo["Program control"][1]
    control.raw = STOP
    control.raw = CLEAR
    await_flash(node)
    data = node.sdo["Program data"][1]
    with data.open("wb", size=len(program), block_transfer=block_transfer) as download:
        download.write(program)
    await_flash(node)
    print(node.sdo["Program identity"][1].raw)
    control.raw = START


def update_as_zephyr_does(node, program):
    """The same, begun and ended with the application. Prints three identities."""
    identity = node.sdo["Program identity"][1]
    await_flash(node)
    print(identity.raw)
    node.nmt.state = "PRE-OPERATIONAL"
    # Zephyr only listens after the start, which would be too late on a busy machine.
    booted = threading.Event()
    node.nmt.add_heartbeat_callback(lambda _: booted.set())
    update(node, program, block_transfer=False)
    assert booted.wait(node.sdo.RESPONSE_TIMEOUT), "no boot-up message"
    print(identity.raw)
    node.nmt.state = "PRE-OPERATIONAL"
    node.sdo["Program control"][1].raw = ZEPHYR_CONFIRM


def abort_code(request, *arguments):
    try:
        request(*arguments)
    except canopen.SdoAbortedError as error:
        return error.code
    return None


def check_variable(node, variable):
    place = (variable.index, variable.subindex)
    if not variable.readable:
        assert abort_code(node.sdo.upload, *place) == WRITE_ONLY, variable.name
        return
    data = node.sdo.upload(*place)
    value = variable.decode_raw(data)
    assert variable.default in (None, value), f"{variable.name} is {value!r}"
    refusal = abort_code(node.sdo.download, *place, data)
    assert refusal == (None if variable.writable else READ_ONLY), variable.name


def check_dictionary(node):
    """Compares every entry of the EDS with the module. Prints the indices."""
    for index, entry in node.object_dictionary.items():
        variables = [entry] if isinstance(entry, ODVariable) else list(entry.values())
        for variable in variables:
            check_variable(node, variable)
        beyond = variables[-1].subindex + 1
        assert abort_code(node.sdo.upload, index, beyond) == NO_SUB_INDEX, entry.name
        print(index)


def main(port, node_id, eds, task, binary=None):
    with canopen.Network() as network:
        network.connect(
            interface="slcan", channel=port, bitrate=125000, sleep_after_open=0
        )
        node = network.add_node(int(node_id), eds)
        # On a busy machine the emulated chip falls behind the wall clock. The default of
        # 300 ms is tested in emulated time instead.
        node.sdo.RESPONSE_TIMEOUT = 30
        if task == "dictionary":
            check_dictionary(node)
        elif task == "zephyr":
            update_as_zephyr_does(node, Path(binary).read_bytes())
        else:
            update(node, Path(binary).read_bytes(), task == "block")


if __name__ == "__main__":
    main(*sys.argv[1:])
