"""HOST:PORT as a topology writes it."""

import re
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple


class Address(NamedTuple):
    host: str
    """A name, an IPv4 address, an IPv6 address without its brackets, or `*` for every interface."""
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def loopback(self) -> bool:
        """Names are not looked up: what one resolves to can change after the check."""
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


def parse_address(text: str) -> Address:
    """Raises ValueError with words that follow the key's name."""
    fault = ValueError(f'must be HOST:PORT, such as 127.0.0.1:7600 or "[::1]:7600", not {text!r}')
    match = re.fullmatch(r"(?:\[(?P<v6>.+)\]|(?P<host>\*|[\w.-]+)):(?P<port>\d{1,9})", text, re.ASCII)
    if not match:
        raise fault
    try:
        host = str(IPv6Address(match["v6"])) if match["v6"] else match["host"].lower()
        if re.fullmatch(r"[\d.]+", host):
            IPv4Address(host)
    except ValueError:
        raise fault from None
    if not 0 < int(match["port"]) < 2**16:
        raise ValueError(f"must have a port from 1 to 65535, not {match['port']}")
    return Address(host, int(match["port"]))
