"""One libtorrent peer in the lab: ADDRESS ORIGINAL FOLDER.

It prints "listening", connects to the addresses on the next line of its input, prints
"whole" once FOLDER has the file, and seeds until its input closes. It finds no peer
by itself.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import libtorrent  # type: ignore[import-not-found, import-untyped, unused-ignore]

PORT = 6881
PIECE_BYTES = 64 << 10
PATIENCE_SECONDS = 300


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"gave up waiting for {what}")
        time.sleep(0.05)


def main(address: str, original: Path, folder: Path) -> None:
    session = libtorrent.session(
        {
            "listen_interfaces": f"{address}:{PORT}",
            "enable_dht": False,
            "enable_lsd": False,
            "enable_upnp": False,
            "enable_natpmp": False,
            # uTP yields to other traffic by design, and TCP does not.
            "enable_incoming_utp": False,
            "enable_outgoing_utp": False,
            "unchoke_slots_limit": -1,
        }
    )
    listing = libtorrent.file_storage()
    listing.add_file(original.name, original.stat().st_size)
    recipe = libtorrent.create_torrent(listing, PIECE_BYTES)
    libtorrent.set_piece_hashes(recipe, str(original.parent))

    wanted = libtorrent.add_torrent_params()
    wanted.ti = libtorrent.torrent_info(recipe.generate())
    wanted.save_path = str(folder)
    # Not queued: it starts at once.
    wanted.flags &= ~libtorrent.torrent_flags.auto_managed
    wanted.flags &= ~libtorrent.torrent_flags.paused
    torrent = session.add_torrent(wanted)

    states = libtorrent.torrent_status
    running = (states.downloading, states.seeding)
    wait_until("the folder's check", lambda: torrent.status().state in running)
    wait_until("the port", session.is_listening)
    print("listening", flush=True)
    for peer in sys.stdin.readline().split():
        torrent.connect_peer((peer, PORT))
    wait_until("the file", lambda: torrent.status().is_seeding)
    print("whole", flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
