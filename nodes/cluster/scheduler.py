"""The connection to a Dask scheduler, and its failures in plain words."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pipeline.errors import InputError

CONNECT_S = 10


class ClusterFailed(Exception):
    """A chunk killed one worker after another, or the scheduler has gone."""


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Gives Dask's client. Raises `InputError`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'asp-seismic[cluster]'") from None
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # it would name a lost scheduler a second time
    try:
        # A client waits for ever at a port that takes the call and is silent, and cannot close where it has failed.
        if "workers" not in (identity := asyncio.run(asyncio.wait_for(_identity(address), CONNECT_S))):
            raise ValueError(f"it is a {identity['type'].lower()}'s address")
        client = Client(address, timeout=CONNECT_S, set_as_default=False)
    except Exception as error:
        cause = str(error) or f"nothing within {CONNECT_S} s; its port is usually 8786"
        raise InputError(f"--scheduler {address}: no Dask scheduler answers there ({cause})") from None
    try:
        yield client
    finally:
        with suppress(Exception):  # the scheduler may have gone, and what is merged does not depend on it
            client.close(timeout=CONNECT_S)


async def _identity(address: str) -> dict[str, Any]:
    """What answers there, in Dask's words."""
    import dask
    from distributed import Security, rpc
    from distributed.utils import import_term

    loader = dask.config.get("distributed.client.security-loader", None)
    arguments = ((loader and import_term(loader)({"address": address})) or Security()).get_connection_args("client")
    if address.startswith("tls://") and not arguments["ssl_context"]:
        raise ValueError("Dask's configuration has no certificates for TLS")
    async with rpc(address, connection_args=arguments, timeout=2 * CONNECT_S) as server:
        return dict(await server.identity())


@contextmanager
def asking(client: Any, what: str) -> Iterator[None]:
    """Around each call to the cluster, since the scheduler can go at any moment."""
    try:
        yield
    except InputError as error:
        raise InputError(f"a worker cannot do {what}: {error}") from None
    except Exception as error:
        cause = f"{type(error).__name__}: {error}" if client.status == "running" else "the scheduler has gone"
        raise ClusterFailed(f"{what} failed: {cause}") from None
