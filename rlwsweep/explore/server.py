"""Serves the explorer on loopback."""

import contextlib
import socket
import sys
import webbrowser

import panel as pn

from rlwsweep.errors import InputError
from rlwsweep.explore.app import session
from rlwsweep.results.results import Results

HOST = "127.0.0.1"


def serve(results: Results, port: int, browser: bool) -> None:
    """Until interrupted. Port 0 means a free one."""
    try:
        with socket.create_server((HOST, port)) as probe:
            port = probe.getsockname()[1]
    except OSError as error:
        raise InputError(
            f"port = {port}: {error.strerror}. Choose another, or leave it out."
        ) from None
    # Only pages from this server may connect, so that other sites cannot read the store.
    origins = [f"{HOST}:{port}", f"localhost:{port}"]
    server = pn.serve(
        lambda: session(results), port=port, address=HOST, websocket_origin=origins,
        title="rlwsweep", show=False, start=False, verbose=False,
    )  # fmt: skip
    server.start()
    url = f"http://{HOST}:{port}/"
    print(url, flush=True)
    print("Serving the explorer. Press Ctrl-C to stop.", file=sys.stderr, flush=True)
    if browser and sys.stdout.isatty():
        with contextlib.suppress(webbrowser.Error):
            webbrowser.open(url)
    server.io_loop.start()
