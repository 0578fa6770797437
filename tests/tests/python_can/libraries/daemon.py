"""A socketcand server in raw mode, which logs each line that its grammar does not allow."""

import socket
import threading

import can
from wire import Wire, log

listener = socket.create_server(("127.0.0.1", 0))
can.rc.update(host="127.0.0.1", port=listener.getsockname()[1])


def commands(client):
    text = ""
    while data := client.recv(1024):
        *whole, text = (text + data.decode()).split(">")
        yield from (command.split()[1:] for command in whole)


def serve():
    client, _ = listener.accept()

    def pass_on():
        frame = wire.frames.get()
        line = f"< frame {frame.arbitration_id:03X} 0.0 {frame.data.hex().upper()} >"
        client.sendall(line.encode())

    wire = Wire(on_frame=pass_on)
    client.sendall(b"< hi >")
    for word, *fields in commands(client):
        if word != "send":
            client.sendall(b"< ok >")
            continue
        identifier, length, *data = (int(field, 16) for field in fields)
        log("sent" if length == len(data) else "malformed", *fields)
        wire.send(
            can.Message(arbitration_id=identifier, is_extended_id=False, data=data)
        )


threading.Thread(target=serve, daemon=True).start()
