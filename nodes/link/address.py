"""HOST:PORT, and the port that the boss listens on."""

import errno
import socket

from pipeline.errors import InputError

ANY_LOOPBACK_PORT = "127.0.0.1:0"


def listen(address: str) -> socket.socket:
    """Take a port. The launcher does so before it starts anything, and hands the socket to the boss."""
    host, _, port = address.rpartition(":")
    host = "" if host == "*" else host.strip("[]")
    try:
        return socket.create_server((host, int(port)), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, ValueError, OverflowError) as error:
        if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
            raise InputError(
                f"the boss cannot listen on {address}: port {port} is already in use; "
                "stop what holds it, or choose another with --set boss.address=HOST:PORT"
            ) from None
        raise InputError(f"the boss cannot listen on {address}: {error}") from None


def address_of(listener: socket.socket) -> str:
    """Where a process on this machine reaches a listening socket."""
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
