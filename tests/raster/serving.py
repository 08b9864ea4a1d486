"""A server of byte ranges on loopback, and STAC items as two catalogues write them."""

import contextlib
import http.server
import re
import threading
import uuid


@contextlib.contextmanager
def serving(folder):
    """Serves a folder at `url`, and counts the bytes `sent`.

    Once `healthy_bytes` are sent, it answers with the status `fault`, or stalls if that is None.
    """

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            site.requests.append(self.path)
            file = folder / self.path.partition("?")[0].split("/", 2)[2]
            is_faulty = site.sent >= site.healthy_bytes
            if is_faulty and site.fault is None:
                site.closing.wait()
                return
            if is_faulty or not file.is_file():
                self.send_error(site.fault if is_faulty else 404)
                return
            content = file.read_bytes()
            asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            self.send_response(206 if asked else 200)
            if asked:
                size = len(content)
                content = content[int(asked[1]) : int(asked[2]) + 1]
                self.send_header(
                    "Content-Range", f"bytes {asked[1]}-{int(asked[1]) + len(content) - 1}/{size}"
                )
            self.send_header("Accept-Ranges", "bytes")
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            if self.command == "GET":
                site.sent += len(content)
                self.wfile.write(content)

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as site:
        site.requests = []
        site.sent = 0
        site.healthy_bytes = float("inf")
        site.fault = None
        site.closing = threading.Event()
        site.bucket = uuid.uuid4().hex  # GDAL remembers addresses, and ports are used again.
        site.url = f"http://127.0.0.1:{site.server_port}/{site.bucket}"
        threading.Thread(target=site.serve_forever, args=(0.01,), daemon=True).start()
        yield site
        site.closing.set()
        site.shutdown()


COG = "image/tiff; application=geotiff; profile=cloud-optimized"
COMMON_NAMES = {"B02": "blue", "B03": "green", "B04": "red", "B08": "nir"}


def stac_item(href, day, style="earth search", **properties):
    """A Sentinel-2 item whose files store 1000 more. `href` has a place for the name of each."""
    assets = {"thumbnail": {"href": href.format("preview"), "type": COG, "roles": ["thumbnail"]}}
    for name, common in COMMON_NAMES.items():
        asset = {"href": href.format(name), "type": COG, "roles": ["data"]}
        if style == "earth search":
            units = {"nodata": 0, "scale": 1e-4, "offset": -0.1}
            assets[common] = asset | {
                "eo:bands": [{"name": common, "common_name": common}],
                "raster:bands": [units],
            }
        elif style == "planetary computer":
            assets[name] = asset | {"eo:bands": [{"name": name, "common_name": common}]}
            properties["s2:processing_baseline"] = "05.09"
        else:
            units = {"nodata": 0, "raster:scale": 1e-4, "raster:offset": -0.1}
            assets[f"{name}_10m"] = asset | units | {"bands": [{"name": name, "eo:common_name": common}]}
    for name in ("SCL", "AOT"):
        assets[name.lower() if style == "earth search" else name] = {"href": href.format(name), "type": COG}
    return {
        "type": "Feature",
        "stac_version": "1.1.0" if style == "1.1" else "1.0.0",
        "id": f"item-{day}",
        "geometry": None,
        "properties": {"datetime": f"{day}T10:15:59Z", "platform": "sentinel-2b", **properties},
        "links": [],
        "assets": assets,
    }
