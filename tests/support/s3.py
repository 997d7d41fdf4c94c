"""A proxy on loopback that passes requests to an S3 server, or spoils them."""

import contextlib
import http.client
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

KEY, SECRET = "AKIATESTKEYID", "test-secret-value"


class Proxy(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.target, self.url = target, f"http://127.0.0.1:{self.server_address[1]}"
        self.is_up, self.closed = True, threading.Event()
        self.faults = []  # one for each of the next requests; None lets it through
        self.signatures = []
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def close(self):
        self.closed.set()
        self.shutdown()
        self.server_close()

    def stored_keys(self):
        listing = self.client.list_objects_v2(Bucket=self.bucket)
        return [item["Key"] for item in listing.get("Contents", [])]


class _Handler(BaseHTTPRequestHandler):
    def forward(self):
        proxy = self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        proxy.signatures.append(self.headers.get("Authorization"))
        fault = proxy.faults.pop(0) if proxy.faults else None
        if fault == "stall":
            proxy.closed.wait()
        if fault == "stall" or not proxy.is_up:
            return
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", proxy.target)) as server:
            server.request(self.command, self.path, body, dict(self.headers))
            response = server.getresponse()
            data = response.read()
        if fault == "commit, then 500":
            self.send_error(500)
        elif fault == "commit, then stall":
            proxy.closed.wait()
        elif fault != "commit, then hang up":
            self.send_response_only(response.status)
            for name, value in response.getheaders():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(data)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward

    def log_message(self, *_):
        pass
