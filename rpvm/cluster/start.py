"""`ray start` for cluster files, without its look-up of a route to a public address.

python -m rpvm.cluster.start [--node-ip-address=ADDRESS] [arguments of `ray start`]

By default the node's address is the one at which SSH has reached it.
"""

import os
import sys

from rpvm.cluster.local_ray import start_by_command_line

_FLAG = "--node-ip-address="

if __name__ == "__main__":
    given = [word.removeprefix(_FLAG) for word in sys.argv if word.startswith(_FLAG)]
    addresses = given or os.environ.get("SSH_CONNECTION", "").split()[2:3]
    if not addresses:
        sys.exit(f"Outside an SSH session, give {_FLAG}ADDRESS.")
    start_by_command_line(addresses[0], [_FLAG + addresses[0], *sys.argv[1:]])
